"""The warning, which needs no settings, that a rig has stopped behaving as in training."""

import numpy as np
import pytest

from shred_edge.closed_loop.plants.plant_lookup import named_plant
from shred_runtime.bundle.archive import Bundle
from shred_sim.plants.heater import Heater
from shred_sim.rollout import play
from testkit.factories.changed_rigs import FAULTS, steps_to_warning
from testkit.factories.stateful import heater_bundle


@pytest.fixture(scope="module")
def heater():
    """The clone was trained on five logs, and has never met the plant."""
    return Bundle.load(heater_bundle()), named_plant("heater")


@pytest.mark.parametrize("drop", [0, 0.2])
def test_a_healthy_rig_raises_none_in_hours(heater, drop):
    assert steps_to_warning(*heater, 0, 0, steps=5000, drop=drop) is None


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_raises_one_within_a_time_constant_and_a_half(heater, fault):
    assert all(0 < steps_to_warning(*heater, 0, index, fault) <= 42 for index in range(4))


def test_a_replay_names_the_reading_and_the_time(cli, tmp_path):
    plant, steps = Heater(), iter(range(1000))

    def failing(state, _):
        return plant.expert(state) * [next(steps) < 100, 1]

    rows = [[5 * k, *each.reading] for k, each in enumerate(play(plant, np.array([1, 0, 21.0]), failing))]
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="time,T1,T2,SP1,SP2", comments="")

    printed = cli("replay", heater_bundle(), tmp_path / "log.csv", "--out", tmp_path / "out.csv")

    assert "The rig has changed: T1 does not answer the commands as it did in training (at 5" in printed.err
