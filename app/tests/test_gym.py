"""A Gymnasium environment as the plant: it only goes forward, ends when it likes, and gives rewards."""

import sys
from pathlib import Path

import distributed
import gymnasium
import numpy as np
import pytest

import shred_edge
from shred_edge.closed_loop.results import cost_ratio
from testkit.factories import environments
from testkit.infrastructure.fmu import compiled_tank

DOCKING = {"plant": "gym:Docking-v0", "expert": f"{environments.__file__}:expert"}
OPTIONS = ["--plant", DOCKING["plant"], "--expert", DOCKING["expert"]]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docking") / "data"
    shred_edge.generate(out=folder, clean=10, disturbed=20, **DOCKING)
    return folder


@pytest.fixture(scope="module")
def bundle(data):
    """The policy reads the position alone."""
    run, out = data.with_name("run"), data.with_name("policy.shred")
    shred_edge.train(data, run, sensors=["obs0"], encoder="stateful", epochs=300, rounds=2, **DOCKING)
    shred_edge.export(run, out, **DOCKING)
    return out


def test_episodes_end_where_the_environment_ends_them_and_labels_are_within_its_limits(data):
    episodes = [np.load(path) for path in sorted(data.glob("*.npz"))]

    assert len({len(episode["sensors"]) for episode in episodes}) > 5
    for episode in episodes:
        wanted = np.array([environments.expert(row) for row in episode["sensors"]])
        assert episode["control"] == pytest.approx(wanted.clip([-1, 0], [1, 0.5]), abs=1e-5)


def test_the_policy_docks_in_the_environment_itself_and_never_leaves_the_action_space(bundle):
    for seed in range(10):
        environment, controller = gymnasium.make("Docking-v0"), shred_edge.Controller.load(bundle)
        (observation, _), docked, late = environment.reset(seed=seed), False, False
        while not (docked or late):
            observation, _, docked, late, _ = environment.step(controller.step(observation[:1]))

        assert docked
    assert controller.step([1e3]) in environment.action_space


def test_a_windowed_policy_keeps_the_limits_too_even_if_the_plant_is_not_named(data, tmp_path):
    shred_edge.train(data, tmp_path / "run", window=4, hidden=8, decoder=[8], epochs=60, rounds=1)
    assert shred_edge.export(tmp_path / "run", tmp_path / "policy.shred")["format"] == 2

    for precision in "float32", "int8":
        controller = shred_edge.Controller.load(tmp_path / "policy.shred", precision=precision)
        readings = np.random.default_rng(0).normal(0, 5, (20, 2)).repeat(4, axis=0)
        commands = np.array([controller.step(reading) for reading in readings])

        assert (commands.min(axis=0) >= [-1, 0]).all()
        assert (commands.max(axis=0) <= [1, 0.5]).all()
        assert np.isin(commands, [-1, 0, 0.5, 1]).any()


def test_hil_scores_minus_the_return_and_reports_it(cli, bundle, tmp_path):
    result = cli.json("hil", bundle, *OPTIONS, "--episodes", 2, "--report", tmp_path / "report.html")

    assert result["cost"]["expert"] == pytest.approx(-50.4, abs=0.4)
    assert result["cost"]["uncontrolled"] == pytest.approx(-0.8)
    assert result["cost_ratio"] == pytest.approx(1, abs=0.01)
    assert result["closed_loop_verdict"] == "pass"
    assert "undefined" not in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("cost", "expert", "ratio"), [(11, 10, 1.1), (-9, -10, 1.1), (-11, -10, 0.9), (5, -10, 2.5), (0, 0, 1)]
)
def test_a_worse_policy_has_a_ratio_above_one_whatever_the_signs(cost, expert, ratio):
    assert cost_ratio(cost, expert) == pytest.approx(ratio)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["gym:Switched-v0", *OPTIONS[2:]], "its action space is Discrete(2)"),
        (["gym:Pictured-v0", *OPTIONS[2:]], "FlattenObservation"),
        (["gym:Dockin-v0", *OPTIONS[2:]], "Did you mean: `Docking`?"),
        (["gym:Docking-v0"], "Name yours with --expert"),
        (["gym:Docking-v0", "--expert", "expert"], "write it as FILE.py:NAME"),
        (["gym:Docking-v0", *OPTIONS[2:], "--sensors", "obs2"], 'the sensor "obs2"'),
        (["gym:Pendulum-v1", *OPTIONS[2:]], "environments.py, line"),
        (["heater", "--sensors", "T1"], "has its sensors fixed"),
    ],
)
def test_what_cannot_work_is_refused_before_any_episode(cli, tmp_path, arguments, message):
    assert message in cli.refusal("generate", *arguments, "--out", tmp_path / "data")
    assert not (tmp_path / "data").exists()


@pytest.mark.parametrize(
    ("plant", "module", "extra"), [("gym:X-v0", "gymnasium", "gym"), ("x.fmu", "fmpy", "fmu")]
)
def test_a_missing_library_gets_the_line_that_installs_it(cli, tmp_path, monkeypatch, plant, module, extra):
    monkeypatch.setitem(sys.modules, module, None)

    assert f'pip install ".[{extra}]"' in cli.refusal("generate", plant, "--out", tmp_path / "data")


def test_a_cluster_makes_the_same_episodes_of_an_environment_and_of_an_fmu(tmp_path):
    fmu = compiled_tank(tmp_path)
    plants = [DOCKING, {"plant": str(fmu), "expert": f"{tmp_path / 'pi.py'}:PI"}]
    local = {"host": "127.0.0.1", "dashboard_address": None}

    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        for index, named in enumerate(plants):
            for name, where in ("there", {"scheduler": cluster.scheduler_address}), ("here", {"workers": 1}):
                shred_edge.generate(out=tmp_path / f"{name}{index}", clean=2, disturbed=2, **named, **where)

    for path in (made := list(tmp_path.glob("here*/*.npz"))):
        there = Path(tmp_path, path.parent.name.replace("here", "there"), path.name)
        assert np.array_equal(np.load(path)["control"], np.load(there)["control"])
    assert len(made) == 8
