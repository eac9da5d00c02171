"""The verdict on a twin and on a simulator, and `compare`."""

import json
from dataclasses import replace

import numpy as np
import pytest

import shred_edge
from shred_edge.closed_loop.differences import paired_difference
from shred_edge.closed_loop.verdict import gate
from shred_export.bundle import float_bundle
from shred_runtime.bundle.archive import Bundle
from shred_train.run_folder import Run
from shred_twin.twin import Coverage, Margins
from shred_twin.twin_file import TwinFile, write_twin
from testkit.factories.pid_rigs import COLUMNS, Mixer
from testkit.factories.stateful import heater_bundle
from testkit.factories.twins import mixer, with_gains


@pytest.fixture
def exported(cli, tmp_path):
    """Export the mixer's clone with other gains, on its twin. Returns what `--json` printed."""

    def export(*words, gains=(1, 1), twin=None, status=0):
        run = with_gains(mixer() / "clone", tmp_path / "run", *gains)
        options = ["--plant", twin or mixer() / "rig.twin", "--out", tmp_path / "p.shred", "--json", *words]
        return json.loads(cli("export", run, *options, status=status).out)

    return export


def checks(assessment):
    return {check["name"]: check for check in assessment["checks"]}


def test_a_good_clone_passes_and_every_verdict_says_that_it_is_from_a_twin(cli, exported, tmp_path):
    result = exported()

    over_links = cli("hil", tmp_path / "p.shred", "--plant", mixer() / "rig.twin", "--episodes", 2).out

    assert result["closed_loop_verdict"] == "pass"
    for text in result["verdict"], over_links:
        assert 'The verdict is "pass". This comes from a twin' in text
    assert "--plant" in cli("hil", tmp_path / "p.shred", status=2).err


def test_the_margins_are_those_of_the_true_rig(exported):
    found = checks(exported(gains=(2, 1))["scores"]["assessment"])

    def late_swing(factor=1.0, delay=0):
        rig = Mixer()
        rig.gains, rig.delay, rig.limits = 2 * factor * np.array(rig.gains), rig.delay + delay, (-1e3, 1e3)
        rows = rig.run(0, target=45)
        return rows[-100:, 0].std()

    gain, delay = found["gain margin"]["policy"], round(found["delay margin (s)"]["policy"])
    assert max(late_swing(gain), late_swing(delay=delay)) < 1.5
    assert min(late_swing(1.6 * gain), late_swing(delay=2 * delay + 2)) > 5


def test_a_lasting_offset_fails_and_flash_refuses_the_bundle(exported, tmp_path):
    result = exported("--max-ratio", 100, gains=(1, 0), status=1)

    assert result["closed_loop_verdict"] == "fail"
    assert not checks(result["scores"]["assessment"])["lasting offset of y"]["met"]
    with pytest.raises(shred_edge.ShredError, match="lasting offset"):
        gate.check_releasable(Bundle.load(tmp_path / "p.shred"), force=False)


def test_the_users_own_bound_replaces_the_default(exported):
    assessment = exported("--min-delay-margin", 1000, status=1)["scores"]["assessment"]

    assert [name for name, check in checks(assessment).items() if not check["met"]] == ["delay margin (s)"]


def test_a_run_that_leaves_the_logs_is_unknown_and_is_stored_as_no_pass(exported, tmp_path):
    twin = TwinFile.read(mixer() / "rig.twin").twin
    narrow = twin.coverage._replace(commands=np.array([[30.0], [50.0]]))
    write_twin(replace(twin, coverage=narrow), tmp_path / "narrow.twin")

    result = exported(twin=tmp_path / "narrow.twin")

    assert result["closed_loop_verdict"] == "unknown"
    assert "leaves what the logs covered" in result["verdict"]
    assert result["scores"]["closed_loop"] is None


@pytest.mark.parametrize(("clone_error", "verdict"), [(0.0, "pass"), (0.01, "unknown")])
def test_only_an_exact_clone_shows_that_the_logged_controller_had_an_offset_too(
    exported, tmp_path, clone_error, verdict
):
    twin = TwinFile.read(mixer() / "rig.twin").twin
    proportional = Run.load(with_gains(mixer() / "clone", tmp_path / "logged", 2, 0)).model
    wide = Coverage(*(each + np.array([[-1.0], [1.0]]) * 100 for each in twin.coverage))
    changes = {
        "controller": float_bundle(proportional, tmp_path),
        "coverage": wide,
        "margins": Margins(1.1, 0),
    }
    write_twin(replace(twin, clone_error=clone_error, **changes), tmp_path / "p.twin")

    assert exported(gains=(2, 0), twin=tmp_path / "p.twin")["closed_loop_verdict"] == verdict


@pytest.mark.parametrize(
    ("option", "plant"), [("--max-ratio", []), ("--min-gain-margin", ["--plant", "heater"])]
)
def test_a_bound_that_nothing_could_check_is_refused(cli, tmp_path, option, plant):
    run = heater_bundle().with_name("run")

    assert "needs a" in cli("export", run, "--out", tmp_path / "p.shred", option, 2, *plant, status=2).err


def test_on_a_simulator_an_offset_is_no_pass_though_the_exit_status_stays_0(cli, tmp_path):
    run = Run.load(heater_bundle().with_name("run"))
    law = run.model.law
    leaking = replace(law, A=law.A - 0.004 * np.diag(law.integrates))
    replace(run, model=replace(run.model, law=leaking)).write(tmp_path)
    words = ["export", tmp_path, "--plant", "heater", "--out", tmp_path / "p.shred"]

    result = cli.json(*words)

    assert result["scores"]["closed_loop"]["passed"]
    assert result["closed_loop_verdict"] == "fail"
    assert "lasting offset" in result["verdict"]
    assert checks(result["scores"]["assessment"])["cost ÷ the expert's"]["met"]
    assert "lasting offset" in cli(*words, "--max-offset", 0.2, status=1).err


def test_a_twin_serves_to_generate_and_to_train(tmp_path):
    twin = str(mixer() / "rig.twin")

    shred_edge.generate(twin, tmp_path / "data", clean=3, disturbed=0, workers=1)
    result = shred_edge.train(tmp_path / "data", tmp_path / "run", plant=twin, epochs=1, rounds=1)

    assert result["plant"]["name"] == "rig.twin"
    assert min(each["cost_ratio"] for each in result["rounds"]) < 1.2


def test_compare_finds_the_difference_that_the_true_rig_shows(cli, tmp_path):
    bundles = [tmp_path / name for name in ("clone.shred", "<b>slow.shred", "same.shred")]
    for bundle, gain in zip(bundles, (1, 0.5, 1), strict=True):
        shred_edge.export(with_gains(mixer() / "clone", tmp_path / "run", gain, 1), bundle)
    options = ["--plant", mixer() / "rig.twin", "--data", mixer() / "logs", "--report", tmp_path / "r.html"]

    clone, slow, same = cli.json("compare", *bundles, *options, "--episodes", 10)["bundles"]

    runs = [[Mixer().run(seed, shred_edge.Controller.load(b).step) for seed in range(5)] for b in bundles[:2]]
    on_rig = [np.mean([abs(run[:, 0] - run[:, 1]) for run in each]) for each in runs]
    assert slow["closed_loop"]["cost_ratio"] == pytest.approx(on_rig[1] / on_rig[0], rel=0.1)
    assert slow["cost_difference"]["low"] > 0 < slow["error_difference"]["low"]
    assert same["cost_difference"] == {"mean": 0, "low": 0, "high": 0}
    assert clone["errors"][COLUMNS["controls"][0]]["relative_l2"] < 1e-3
    assert "&lt;b&gt;slow" in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "at least two" in cli("compare", bundles[0], status=2).err


def test_the_interval_is_students():
    difference = paired_difference([1, 2, 3, 6], [0, 0, 0, 0])

    assert list(difference.values()) == pytest.approx([3, 3 - 3.4374, 3 + 3.4374], abs=1e-3)
