"""Models trained elsewhere must give, on a board, the numbers that they gave there."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn

import shred_edge
from shred_common.metrics import relative_l2
from shred_train.model.shred import decode
from shred_train.run_folder import Run
from testkit.reference_models import shred_c

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/guides/importing.md").read_text(encoding="utf-8")
PYSHRED_SNIPPET, SHRED_C_SNIPPET = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
PYSHRED = ROOT / ".venv-pyshred"
UNSEEN = shred_c.readings_of(shred_c.flows(1, seed=7, steps=31))[0]
DATA_OPTIONS = ["--sensors", ",".join(shred_c.SENSORS), "--period", 0.1, "--window", shred_c.LAG]


@pytest.fixture(autouse=True)
def no_report(monkeypatch, request):
    """Drawing takes longer than all the rest, so only one test draws."""
    if "report" not in request.node.name:
        monkeypatch.setattr("shred_edge.report.html.Report.write", lambda *_: None)


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shred_c.trained()


def import_args(model, *options, checkpoint=None):
    """The arguments of an `import` of the reference model."""
    checkpoint = checkpoint or model.folder / "shred.pt"
    return "import", checkpoint, "--data", model.folder / "data.npz", "--out", "run", *DATA_OPTIONS, *options


def exported_outputs(run, readings):
    """Each output and each forecast, from the exported float32 graphs."""
    shred_edge.export(run, "policy.shred")
    controller = shred_edge.Controller.load("policy.shred", "float32", "litert")
    steps = [
        {"control": controller.step(reading), **controller.estimate(), "forecast": controller.forecast}
        for reading in readings
    ]
    return {name: np.array([step[name] for step in steps]) for name in steps[0]}


@pytest.mark.parametrize(
    "known", [("--basis", "basis.npz"), ("--train-share", 0.5)], ids=["saved", "rebuilt"]
)
def test_shred_cs_layout_gives_plain_torchs_numbers(cli, model, known):
    exec(SHRED_C_SNIPPET, {"datamanager": model.manager})

    result = cli.json(*import_args(model, "--forecaster", model.folder / "forecaster.pt", *known))

    ours, (fields, forecasts) = exported_outputs("run", UNSEEN), shred_c.by_plain_torch(model, UNSEEN)
    for name, expected in {**fields, "forecast": forecasts}.items():
        assert_allclose(ours[name], expected, rtol=0, atol=1e-5)
    assert {each["name"]: each["modes"] for each in result["imported"]["outputs"]} == shred_c.RANKS


def test_a_basis_rebuilt_on_another_split_is_aligned_with_the_network(cli, model):
    theirs = shred_c.by_plain_torch(model, UNSEEN)[0]["control"]

    def distance(*options):
        result = cli.json(*import_args(model, "--forecaster", model.folder / "forecaster.pt", *options))
        imported = Run.load(Path("run")).model
        ours = decode(imported.manifest.outputs, imported.bases, imported.trace(UNSEEN)[0])["control"]
        return result["imported"]["outputs"][0]["scaling"], relative_l2(theirs, ours)

    assert distance() == ("aligned", pytest.approx(0, abs=0.02))
    assert distance("--train-share", 1)[1] > 0.1


def test_without_a_forecaster_one_is_trained_and_the_report_says_where_the_model_is_from(cli, model):
    data = shred_c.flows(32)
    smooth = np.sin(0.4 * np.arange(21)[:, None] + np.random.default_rng(0).uniform(0, 6.3, (32, 1, 3)))
    data["pressure"][..., shred_c.PRESSURES], data["reference"][..., 10] = smooth[..., :2], smooth[..., 2]
    answers = [shred_c.by_plain_torch(model, episode)[0] for episode in smooth[:, :-1]]
    np.savez("smooth.npz", **data | {name: [each[name] for each in answers] for name in shred_c.RANKS})
    exec(SHRED_C_SNIPPET, {"datamanager": model.manager})

    output = cli(*import_args(model, "--data", "smooth.npz", "--basis", "basis.npz", "--epochs", 60)).out
    cli("export", "run", "--out", "policy.shred")

    errors = cli.json("evaluate", "policy.shred", "smooth.npz", "--precision", "float32")["errors"]
    holding = relative_l2(smooth[:, 1:], smooth[:, :-1])
    assert errors["control"]["relative_l2"] < 1e-5
    assert errors["forecast"]["relative_l2"] < holding / 2
    assert "forecaster was trained here" in output
    assert "from shred-c" in Path("run/report.html").read_text(encoding="utf-8")


def test_a_model_that_does_not_match_the_data_is_not_written(cli, model):
    swapped = "reference[10],pressure[3],pressure[7]"

    message = cli(*import_args(model, "--sensors", swapped), status=1).err

    assert re.search(r'misses "control" in the data by \d+%.*order of --sensors', message)
    assert not list(Path().iterdir())


class CodeInPickle:
    def __reduce__(self):
        return os.mkdir, ("made_by_the_pickle",)


def saving(**changes):
    return lambda state: torch.save(state | changes, "bad.pt")


def with_lstm(network):
    return saving(**{f"lstm.{key}": value for key, value in network.state_dict().items()})


@pytest.mark.parametrize(
    ("write", "options", "message"),
    [
        (saving(extra=CodeInPickle()), [], "mkdir, and no pickle is run here"),
        (
            lambda _: torch.save(shred_c.Shred(), "bad.pt"),
            [],
            "would run testkit.reference_models.shred_c.Shred",
        ),
        (lambda _: Path("bad.pt").write_text("t,a\n"), [], "bad.pt: .*state.dict"),
        (lambda _: Path("bad.pt").touch(), [], "bad.pt: .*state.dict"),
        (lambda _: torch.save(torch.ones(3), "bad.pt"), [], "holds no state dict"),
        (lambda _: torch.save(shred_c.Forecaster().state_dict(), "bad.pt"), [], "is a forecaster"),
        (with_lstm(nn.LSTM(3, 16, bidirectional=True)), [], "a bidirectional network"),
        (with_lstm(nn.RNN(3, 16, 2)), [], "a plain RNN"),
        (saving(**{"gate.weight": torch.ones(1)}), [], 'a layer "gate.weight"'),
        (saving(**{"decoder.2.weight": torch.ones(1, 1)}), [], r"layers at \[0, 2, 3, 6, 9\]"),
        (saving(**{"decoder.3.bias": torch.ones(5)}), [], "do not fit together.*decoder.3.bias"),
        (saving(**{"decoder.0.bias": torch.full([64], torch.nan)}), [], "not all finite"),
        (saving(), ["--sensors", "pressure[3]"], "reads 3 sensors"),
        (saving(), ["--outputs", "control", "--ranks", "control=8"], "has 10 outputs"),
        (saving(), ["--outputs", "control,velocty"], 'Did you mean "velocity"'),
        (saving(), ["--outputs", "velocity"], "must hold each of the controls"),
        (saving(), ["--forecaster", "bad.pt"], "is no forecaster"),
        (saving(), ["--basis", "basis.npz"], "not orthonormal"),
    ],
)
def test_what_cannot_be_run_is_refused_by_name(cli, model, write, options, message):
    write(model.shred.state_dict())
    np.savez("basis.npz", control_modes=np.ones((6, 30)))

    assert re.search(message, cli.refusal(*import_args(model, *options, checkpoint="bad.pt")))
    assert {path.name for path in Path().iterdir()} == {"bad.pt", "basis.npz"}


def test_a_training_checkpoint_from_several_gpus_is_unwrapped(cli, model):
    state = {f"module.{key}": value.double() for key, value in model.shred.state_dict().items()}
    torch.save({"epoch": 3, "model_state_dict": state}, "wrapped.pt")

    result = cli.json(*import_args(model, "--epochs", 1, checkpoint="wrapped.pt"))

    assert result["errors"]["control"]["relative_l2"] < 0.1


@pytest.fixture(scope="module", params=["1.0", "1.1"])
def pyshred(request, tmp_path_factory):
    """The version, and a folder of models that the real package has trained."""
    if not (PYSHRED / request.param).is_dir():
        pytest.skip("needs PySHRED: run `make pyshred`, then `make test` again")
    folder, path = tmp_path_factory.mktemp("pyshred"), [PYSHRED / request.param, PYSHRED / "shared"]
    subprocess.run(
        [sys.executable, "-m", "testkit.reference_models.pyshred", folder, PYSHRED_SNIPPET],
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, path))},
        check=True,
    )
    return request.param, folder


@pytest.mark.parametrize("basis", ["basis.npz", None])
@pytest.mark.parametrize("case", ["lstm", "gru", "norm"])
def test_a_pyshred_model_gives_pyshreds_own_outputs(pyshred, case, basis, monkeypatch):
    version, folder = pyshred
    monkeypatch.chdir(folder / case)
    expected = dict(np.load("expected.npz"))

    result = shred_edge.import_model("shred.pt", "data.npz", "run", window=6, basis=basis, epochs=1)

    ours = exported_outputs("run", expected.pop("readings"))
    assert result["imported"]["from"] == f"PySHRED {version}"
    assert ours.keys() - {"forecast"} == expected.keys()
    for name, values in expected.items():
        assert_allclose(ours[name], values, rtol=0, atol=1e-5)


@pytest.mark.parametrize(("name", "words"), [("transformer", "a transformer"), ("unet", "a U-Net decoder")])
def test_pyshreds_other_architectures_are_refused_by_name(pyshred, name, words, tmp_path):
    with pytest.raises(shred_edge.InputError, match=f"has {words}, which shred-edge cannot run"):
        shred_edge.import_model(pyshred[1] / f"{name}.pt", pyshred[1] / "gru/data.npz", tmp_path, window=6)
