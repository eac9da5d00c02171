"""Training keeps its settings, and functions and `--json` keep the keys of their results."""

import json
from functools import partial
from pathlib import Path

import pytest

import shred_edge
from testkit.infrastructure.devices import repeating
from testkit.processes import Running
from testkit.reference_models import shred_c
from testkit.surface import assert_kept

SAMPLES = Path(__file__).parents[1] / "formats/1"
POLICY = SAMPLES / "policy.shred"


def settings_of(run):
    return json.loads((run / "run.json").read_text(encoding="utf-8"))["settings"]


def test_train_takes_every_setting_as_a_keyword(made):
    assert_kept(made.settings, settings_of(made.run), "settings given to train")


@pytest.mark.parametrize("way", ["config file", "import_model"])
def test_every_setting_is_accepted_elsewhere_too(way, made, tmp_path):
    """Settings are read before data, so a refusal that names the absent data has accepted them."""

    def refusal(name, value):
        data, out, config = tmp_path / "absent.npz", tmp_path / "run", tmp_path / "config.toml"
        config.write_text(f"{name} = {json.dumps(value).replace(':', ' =')}")
        if way == "config file":
            job = partial(shred_edge.train, config=config)
        else:
            checkpoint = shred_c.trained().folder / "shred.pt"
            job = partial(shred_edge.import_model, checkpoint, **{"window": 2, name: value})
        with pytest.raises(shred_edge.InputError) as refused:
            job(data, out)
        return str(refused.value)

    accepted = [name for name, value in made.settings.items() if "absent.npz" in refusal(name, value)]

    assert "absent.npz" not in refusal("unknown", 1)
    assert_kept(list(made.settings), accepted, f"settings of {way}")


def test_train_keeps_its_defaults_and_its_keys(cli, made, snapshot, check_printed, tmp_path):
    check_printed("train", cli.json("train", made.data, "--epochs", 1, "--out", tmp_path / "run"))

    used = settings_of(tmp_path / "run")
    snapshot("settings").check({name: json.dumps(value) for name, value in used.items() if name != "epochs"})


@pytest.mark.parametrize("function", ["generate", "train", "export"])
def test_a_function_that_writes_keeps_its_keys(function, made, check_returned):
    check_returned(function, made.returned[function])


def test_evaluate_and_score_keep_their_keys(made, check_returned):
    check_returned("evaluate", shred_edge.evaluate(made.bundle, made.data))
    check_returned("score", shred_edge.score(made.bundle, plant=made.plant, episodes=1, faults=["drop=0.1"]))


def test_importing_keeps_its_keys(cli, check_printed, check_returned, tmp_path):
    folder = shred_c.trained().folder
    checkpoint, data, forecaster = (folder / name for name in ("shred.pt", "data.npz", "forecaster.pt"))
    options = {"window": shred_c.LAG, "period": 0.1, "forecaster": forecaster}
    flags = [f"--{name}={value}" for name, value in {**options, "sensors": ",".join(shred_c.SENSORS)}.items()]

    returned = shred_edge.import_model(checkpoint, data, tmp_path / "a", sensors=shred_c.SENSORS, **options)
    printed = cli.json("import", checkpoint, "--data", data, "--out", tmp_path / "b", *flags)

    check_returned("import_model", returned)
    check_printed("import", printed)


@pytest.mark.parametrize("command", ["generate", "export", "inspect", "evaluate", "replay", "hil"])
def test_a_command_that_reads_files_keeps_its_keys(command, cli, made, check_printed, tmp_path):
    arguments = {
        "generate": [made.plant, "--out", tmp_path / "data"],
        "export": [made.run, "--plant", made.plant, "--out", tmp_path / "tray.shred"],
        "inspect": [made.bundle],
        "evaluate": [made.bundle, made.data],
        "replay": [POLICY, SAMPLES / "record.mcap", "--out", tmp_path / "commands.csv"],
        "hil": [made.bundle, "--plant", made.plant, "--episodes", 1, "--fault", "noise=0.001", "--sweep"],
    }

    check_printed(command, cli.json(command, *arguments[command]))


@pytest.mark.parametrize("words", [["doctor"], ["bench", POLICY, "--seconds", 0.1]], ids=lambda w: w[0])
def test_a_command_that_judges_this_machine_keeps_its_keys(words, check_printed):
    with Running(*words, "--json") as job:  # its exit status depends on the machine
        check_printed(words[0], json.load(job.process.stdout))


def test_listening_to_a_device_keeps_its_keys(cli, device, check_printed, tmp_path):
    (rig := tmp_path / "rig.toml").write_text(f'links.daq.port = "{device.path}"\nsensors.a.link = "daq"\n')
    recording = ["record", "--rig", rig, "--period", 0.02, "--seconds", 0.3, "--out", tmp_path / "log.csv"]

    with repeating(lambda: device.write(b"a=0.5\n"), 0.02):
        check_printed("sniff", cli.json("sniff", device.path, "--seconds", 0.5))
        with Running(*recording, "--json") as job:
            check_printed("record", json.load(job.process.stdout))


def test_monitor_keeps_its_keys(check_printed):
    with Running("monitor", SAMPLES / "record.mcap", "--port", 0, "--json") as job:
        lines = iter(job.process.stdout.readline, "")
        printed = next(lines)
        while printed.count("{") > printed.count("}"):
            printed += next(lines)

    check_printed("monitor", json.loads(printed))
