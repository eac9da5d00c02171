"""Experts that are named with --expert, and plants whose state is a simulator that only goes forward."""

import numpy as np
import pytest

import shred_edge
from testkit.factories import toy_plants

INTEGRATOR = f"{toy_plants.__file__}:Integrator"
EXPERTS = """
calls = 0

def counting(observation):
    global calls
    calls += 1
    return calls

class Summing:
    total = last = 0.0

    def __call__(self, observation):
        self.total += observation[0]
        return -0.1 * self.total - 0.5 * self.last

    def applied(self, command):
        self.last = command[0]
"""
IN_PLACE = """
from testkit.factories.toy_plants import Integrator

class InPlace(Integrator):
    def step(self, state, control):
        state += control
        return state

    def fields(self, state):
        return {"twice": state}

class Copying(InPlace):
    def step(self, state, control):
        return state + control
"""


def generated(folder, plant, **options):
    shred_edge.generate(plant, folder, clean=2, disturbed=2, workers=1, **options)
    return [dict(np.load(path)) for path in sorted(folder.glob("*.npz"))]


@pytest.fixture
def experts(tmp_path):
    (tmp_path / "experts.py").write_text(EXPERTS)
    return tmp_path / "experts.py"


def test_each_episode_has_an_expert_that_remembers_nothing_even_in_a_global(tmp_path, experts):
    for episode in generated(tmp_path / "data", INTEGRATOR, expert=f"{experts}:counting"):
        assert episode["control"].ravel().tolist() == list(range(1, 13))


def test_an_expert_follows_the_states_that_are_visited_and_is_told_what_was_applied(tmp_path, experts):
    disturbed = generated(tmp_path / "data", INTEGRATOR, expert=f"{experts}:Summing")[-1]

    x, labels = disturbed["sensors"].ravel(), disturbed["control"].ravel()
    applied = np.diff(x)
    assert not np.allclose(applied, labels[:-1])
    assert labels == pytest.approx(-0.1 * x.cumsum() - 0.5 * np.append(0, applied), abs=1e-6)


def test_another_experts_episodes_are_not_taken_for_this_ones(cli, tmp_path, experts):
    generated(tmp_path / "data", "heater")

    options = ["--expert", f"{experts}:Pair", "--out", tmp_path / "data"]
    experts.write_text("def Pair(observation): return [1, 2]")

    assert "another plant, preset or expert" in cli.refusal("generate", "heater", *options)


def test_a_plant_that_changes_its_state_in_place_gives_the_episodes_of_one_that_does_not(tmp_path):
    (tmp_path / "mine.py").write_text(IN_PLACE)

    in_place, copying = (
        generated(tmp_path / name, f"{tmp_path}/mine.py:{name}") for name in ("InPlace", "Copying")
    )

    for ours, theirs in zip(in_place, copying, strict=True):
        assert np.ptp(ours["twice"]) > 0
        assert all(np.array_equal(ours[name], theirs[name]) for name in ("sensors", "control", "twice"))
