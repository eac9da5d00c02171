"""An FMU as the plant, under an expert with memory."""

import json

import numpy as np
import pytest

import shred_edge
from shred_edge.closed_loop.plants.plant_lookup import named_plant
from shred_sim.rollout import idle, play
from testkit.infrastructure.fmu import compiled_tank, modelica_tank


def with_trouble(trouble):
    return lambda text: f"timeout_s = 1\n{text}".replace("[parameters]", f"[parameters]\ntrouble = {trouble}")


def expert_of(fmu):
    return f"{fmu.parent / 'pi.py'}:PI"


@pytest.fixture(scope="module")
def cloned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tank")
    return clone(compiled_tank(folder))


def clone(fmu):
    """The tutorial's steps, with default settings."""
    folder, named = fmu.parent, {"plant": str(fmu), "expert": expert_of(fmu)}
    shred_edge.generate(out=folder / "data", **named)
    shred_edge.train(folder / "data", folder / "run", **named)
    assert (
        shred_edge.export(folder / "run", folder / "policy.shred", **named)["closed_loop_verdict"] == "pass"
    )
    return folder / "policy.shred", fmu


def assert_tracks_as_the_pi_does(bundle, fmu):
    scores = shred_edge.score(bundle, plant=str(fmu), expert=expert_of(fmu))
    settings = fmu.with_suffix(".toml")
    original = settings.read_text()
    steady = original.replace(", every_s = 130", "").replace("[0, 0.005], every_s = 200", "0.012")
    settings.write_text(steady)  # a leak of over twice the most that training saw
    plant, controller = (
        named_plant(str(fmu), expert=expert_of(fmu)).for_episode(),
        shred_edge.Controller.load(bundle),
    )
    settings.write_text(original)

    *_, last = play(plant, np.array([0.02, 1]), lambda _, reading: controller.step(reading), steps=600)

    assert scores["cost_ratio"] == pytest.approx(1, abs=0.05)
    assert last.reading[0] == pytest.approx(last.reading[1], abs=1e-3)


def test_the_clone_of_a_pi_tracks_as_well_and_keeps_no_offset(cloned):
    assert_tracks_as_the_pi_does(*cloned)


@pytest.mark.slow
def test_the_same_holds_on_an_fmu_from_openmodelica(tmp_path):
    assert_tracks_as_the_pi_does(*clone(modelica_tank(tmp_path)))


def test_hil_closes_the_loop_with_it_only_where_it_is_named(cli, cloned):
    bundle, fmu = cloned

    result = cli.json("hil", bundle, "--plant", fmu, "--expert", expert_of(fmu), "--episodes", 1)

    assert result["cost_ratio"] == pytest.approx(1, abs=0.05)
    assert "add --plant tank.fmu --expert pi.py:PI" in cli.refusal("hil", bundle)
    assert "Name yours with --expert" in cli.refusal("hil", bundle, "--plant", fmu)


@pytest.mark.parametrize("version", [2, 3])
def test_it_drains_by_torricellis_law_afresh_in_each_episode(tmp_path, version):
    fmu = compiled_tank(tmp_path, version, lambda text: text.partition("[disturbances]")[0])
    spec = named_plant(str(fmu), expert=expert_of(fmu))

    for outlet in 0.02, 0.01:
        plant = spec.for_episode()
        levels = [step.reading[0] for step in play(plant, np.array([outlet, 0]), idle(plant), steps=20)]

        assert levels == pytest.approx((0.5**0.5 - outlet * np.arange(20)) ** 2, abs=1e-3)


def test_a_crash_fails_its_episode_and_not_the_job(cli, tmp_path):
    fmu = compiled_tank(tmp_path, settings=with_trouble([0, 1.4]))
    options = ["--expert", expert_of(fmu), "--clean", 10, "--disturbed", 0, "--workers", 1, "--json"]

    printed = cli("generate", fmu, "--out", tmp_path / "data", *options)

    result = json.loads(printed.out)
    assert 0 < len(result["failed"]) == 10 - result["files"]
    assert "crashed, with status -6" in printed.err


@pytest.mark.parametrize("version", [2, 3])
def test_a_hang_or_an_error_cuts_the_episode_short_and_the_fmu_may_end_it(tmp_path, version):
    fmu = compiled_tank(tmp_path, version, with_trouble([0, 0]))
    spec, failures, lengths = named_plant(str(fmu), expert=expert_of(fmu)), [], []

    for trouble in 2, 3, 4, 0:
        plant = spec.for_episode()
        steps = list(play(plant, np.array([trouble, 0.02, 0]), idle(plant), 20, on_failure=failures.append))
        lengths.append((len(steps), steps[-1].is_last))

    assert lengths == [(5, False), (5, False), (6, True), (20, True)]
    assert "gave no answer in 1 s" in failures[0]
    assert "DoStep failed" in failures[1]


def test_a_scenario_that_crashes_under_the_expert_too_is_left_out_of_a_score(cloned, tmp_path, caplog):
    fmu = compiled_tank(tmp_path, settings=with_trouble([0, 1.4]))

    scores = shred_edge.score(cloned[0], plant=str(fmu), expert=expert_of(fmu), episodes=6, steps=30)

    assert 0 < len(scores["episodes"]) < 6
    assert scores["passed"]
    assert "A scenario is left out" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('["level"]', '["levle"]', 'no variable "levle". Did you mean "level"?'),
        ("pump =", "outlet =", '"outlet" is not an input'),
        ("outlet =", "inflow =", 'works "inflow" out itself'),
        ("[0.015, 0.025]", "[2, 1]", "outlet must be a number, or [lowest, highest]"),
        ('sensor = "level"', 'sensor = "inflow"', "not among the sensors"),
        ("period_s = 2.0", "period = 2.0", 'Did you mean "period_s"?'),
        ("period_s", "version = 2\nperiod_s", "Upgrade shred-edge"),
        ("leak =", "pump =", '"pump" is named twice'),
    ],
)
def test_a_mistake_in_its_settings_is_refused(cli, cloned, tmp_path, old, new, message):
    (tmp_path / "tank.fmu").write_bytes(cloned[1].read_bytes())
    (tmp_path / "tank.toml").write_text(cloned[1].with_suffix(".toml").read_text().replace(old, new))

    assert message in cli.refusal("generate", tmp_path / "tank.fmu", "--out", tmp_path / "data")


def test_without_settings_it_prints_some_to_start_from(cli, cloned, tmp_path):
    (fmu := tmp_path / "tank.fmu").write_bytes(cloned[1].read_bytes())
    (tmp_path / "text.fmu").write_text("model tank")

    (tmp_path / "tank.toml").write_text(
        cli.refusal("generate", fmu, "--out", tmp_path / "data").partition("from:")[2]
    )

    assert named_plant(str(fmu), expert=expert_of(cloned[1])).file.settings.sensors == ("level",)
    assert "is not an FMU" in cli.refusal("generate", tmp_path / "text.fmu", "--out", tmp_path / "data")
