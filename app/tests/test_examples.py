"""The examples of outside simulators: as the tutorial runs them, and scored in those simulators."""

import re
import runpy
import shlex
import shutil

import numpy as np
import pytest

from shred_edge import Controller
from shred_edge.closed_loop.plants.plant_lookup import named_plant
from shred_sim.rollout import idle, score
from testkit.factories import outside
from testkit.scratch import ROOT

TUTORIAL = (ROOT / "docs/tutorials/outside-simulators.md").read_text(encoding="utf-8")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:do_mpc", "ignore::FutureWarning")


@pytest.fixture
def follow(cli, tmp_path, monkeypatch):
    """Run the tutorial's block of commands that names this file, and return the last one's result."""
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "examples"))

    def follow(name, **more):
        (block,) = (each for each in re.findall(r"```sh\n(.*?)```", TUTORIAL, re.DOTALL) if name in each)
        commands = [shlex.split(line)[1:] for line in block.splitlines()]
        return [cli.json(*words, *more.get(words[0], ())) for words in commands][-1]

    return follow


@pytest.mark.parametrize("files", [["swing_up.py"], ["reactor.py"], ["tank/tank.toml", "tank/pi.py"]])
def test_each_is_short_and_shown_whole(files):
    texts = [(ROOT / "examples" / name).read_text(encoding="utf-8") for name in files]

    assert all(text in TUTORIAL for text in texts)
    assert sum(bool(line.strip()) for text in texts for line in text.splitlines()) < 40


def test_a_do_mpc_plant_has_the_controllers_cost_and_limits_and_reports_those_of_the_states():
    spec = named_plant(f"{outside.REACTOR}:Reactor")
    plant = spec.for_episode()

    overheated = score(plant, np.array([0, 0, 150, 150]), idle(plant), steps=1)
    outcome, again = (
        score(plant, plant.scenario(np.random.default_rng(0)), spec.expert_policy(plant)) for _ in range(2)
    )

    assert outcome.cost == pytest.approx(outside.reactor_runs(outside.by_mpc, episodes=1).cost, rel=1e-3)
    assert again.cost == outcome.cost
    assert plant.command_limits == [(5, 100), (-8500, 0)]
    assert outcome.measures == {"temperature beyond its limit": pytest.approx(0, abs=0.01)}
    assert 8 < overheated.measures["temperature beyond its limit"] < 10


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_the_reactor_is_run_nearly_as_well_as_by_its_mpc_from_temperatures_alone(follow):
    """With a quarter of the episodes, since each takes 20 solves. The benchmark gives the figure for all."""
    result = follow("reactor.py", generate=["--clean", 30, "--disturbed", 30], train=["--rounds", 2])

    mpc = outside.reactor_runs(outside.by_mpc)
    policy = outside.reactor_runs(outside.by_temperatures(Controller.load("reactor.shred")))

    assert policy.cost < 1.25 * mpc.cost
    assert policy.inputs_broken == 0
    assert "temperature beyond its limit" in result["measures"]["policy"]


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_the_pendulum_is_swung_up_and_balanced_without_its_rate(follow):
    assert follow("swing_up.py")["closed_loop_verdict"] == "pass"
    controller, expert = Controller.load("pendulum.shred"), runpy.run_path(str(outside.SWING_UP))["expert"]

    ours, balanced = outside.swing_ups(outside.without_the_rate(controller))
    theirs, _ = outside.swing_ups(lambda: expert)

    assert balanced == 100
    assert ours > 1.03 * theirs  # both are negative
