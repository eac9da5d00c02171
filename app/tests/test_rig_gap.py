"""Training for a real rig that differs from its simulator, as settings or a short log say."""

import numpy as np
import pytest

import shred_edge
from shred_data.dataset import read_demonstrations
from shred_data.selection import DataSelection
from shred_edge.closed_loop.plants.measured_gap import measure_gap
from shred_edge.closed_loop.plants.plant_lookup import named_plant
from shred_sim.rig_gap import RigGap
from shred_sim.rollout import play

PLANTS = '''
import numpy as np
from shred_edge import Plant

class Spring(Plant):
    period_s, steps, sensors, control_size, episodes = 0.1, 60, ("position",), 1, (10, 20)
    gain = 1.0

    def scenario(self, rng): return rng.uniform(-1, 1, 1)
    def start(self, scenario): return np.array([scenario[0], 0.0])
    def sense(self, state): return state[:1]
    def expert(self, state): return np.array([-10 * state[0] - 5 * state[1]])
    def cost(self, state): return float(state[0] ** 2)

    def step(self, state, control):
        speed = state[1] + 0.1 * (self.gain * control[0] - 4 * state[0] - 0.3 * state[1])
        return np.array([state[0] + 0.1 * speed, speed])

class Rig(Spring):
    """The spring with a weaker actuator, read two steps late by a poor sensor."""
    gain = 0.8

    def start(self, scenario):
        self.rng, self.seen = np.random.default_rng(abs(hash(scenario[0]))), [scenario[0]] * 2
        return super().start(scenario)

    def sense(self, state):
        self.seen.append(state[0])
        return np.round((self.seen[-3:-2] + self.rng.normal(0.05, 0.01, 1)) / 0.02) * 0.02
'''


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With 40 s of the rig under random steps of its command, as rig.csv."""
    folder = tmp_path_factory.mktemp("spring")
    (folder / "plants.py").write_text(PLANTS)
    rig, commands = (
        named_plant(f"{folder}/plants.py:Rig").for_episode(),
        iter(np.random.default_rng(1).normal(0, 2, 80).repeat(5)),
    )
    steps = play(rig, np.array([0.3]), lambda *_: np.array([next(commands)]), 400)
    rows = [[0.1 * step, *each.reading, *each.control] for step, each in enumerate(steps)]
    np.savetxt(folder / "rig.csv", rows, delimiter=",", header="time,position,force", comments="")
    shred_edge.generate(f"{folder}/plants.py:Spring", folder / "data")
    return folder


def test_a_gap_does_to_readings_what_it_says_and_leaves_set_points_alone():
    gap = RigGap((0.1, 0), (0.25, 0), (1.0, 0), delay=(3, 3), gain_error=0.2, setpoints=(1,))
    truth = np.arange(2000.0)[:, None] * [0.37, 1]

    draws = [gap.draw(np.random.default_rng(seed), 2) for seed in range(20)]
    measured = np.array([[draw.measure(row) for row in truth] for draw in draws])

    errors = measured[:, 3:, 0] - truth[:-3, 0]
    assert errors.std(axis=1) == pytest.approx(np.hypot(0.1, 0.25 / 12**0.5), rel=0.1)
    assert 0.7 < abs(errors.mean(axis=1)).max() < 1.01
    assert not (measured[..., 0] % 0.25).any()
    assert (measured[..., 1] == truth[:, 1]).all()
    assert 0.15 < abs(np.array([draw.gains for draw in draws]) - 1).max() <= 0.2


def test_a_short_log_shows_all_five(folder):
    logs = read_demonstrations([folder / "rig.csv"], DataSelection(("position",), ("force",)))

    found = measure_gap(logs, named_plant(f"{folder}/plants.py:Spring"), [], seed=0)

    assert found["noise"]["position"] == pytest.approx(0.01, rel=0.3)
    assert found["resolution"]["position"] == pytest.approx(0.02)
    assert found["delay"] == [2, 2]
    assert found["gain_error"] == pytest.approx(0.2, abs=0.06)
    assert found["bias"]["position"] == pytest.approx(0.05, abs=0.02)


@pytest.mark.slow
def test_a_policy_trained_with_the_gap_holds_a_rig_that_one_trained_without_loses(cli, folder):
    spring, costs = f"{folder}/plants.py:Spring", {}
    for name, options in ("plain", []), ("like", ["--like", folder / "rig.csv", "--like-controls", "force"]):
        size = ["--encoder", "stateful", "--epochs", 400, "--rounds", 3]
        cli("train", folder / "data", "--plant", spring, *size, *options, "--out", folder / name)
        described = shred_edge.export(folder / name, folder / f"{name}.shred", plant=spring)
        costs[name] = shred_edge.score(folder / f"{name}.shred", plant=f"{folder}/plants.py:Rig")["cost"]

    assert described["provenance"]["settings"]["delay"] in ([2, 2], (2, 2))
    assert costs["like"]["policy"] < 0.6 * costs["like"]["uncontrolled"]
    assert costs["plain"]["policy"] > 2 * costs["like"]["policy"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--noise", "speed=1"], '"speed", which is not a sensor'),
        (["--noise", "-1"], "noise is -1.0"),
        (["--delay", "3:1"], "the fewest and the most"),
        (["--gain-error", "10"], "a share below 1"),
        (["--bias", "0.1"], "Name it with --plant"),
        (["--like", "rig.csv"], "Name that with --plant"),
    ],
)
def test_a_mistake_is_refused(cli, folder, options, message):
    assert message in cli.refusal("train", folder / "data", *options, "--out", folder / "unwritten")
