"""Budgets and thresholds, for a controller simple enough to work them out by hand."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from shred_export.fault_thresholds import COMMAND_TOLERANCE, calibrate
from shred_runtime.bundle.archive import Bundle, pack
from shred_runtime.bundle.manifest import Manifest, Output
from shred_runtime.inference.equations import Memory
from shred_runtime.inference.policy_runner import PolicyRunner

STEPS = 200
NAMES = ["ramp", "unused", "encoder", "target", "constant"]


def echo():
    """A runner whose command is the first sensor's reading, and whose forecast is the last reading."""

    def after(row, _=None):
        return Memory(*[row.copy()] * len(Memory._fields))

    scaling = {"offset": [0.0] * len(NAMES), "scale": [1.0] * len(NAMES)}
    manifest = Manifest(NAMES, [Output("u", "control", 1, 1, False)], 0.1, 4, scaling, [], {})
    start = pack("start", after(np.zeros((1, len(NAMES)), np.float32))._asdict())
    engine = SimpleNamespace(act=lambda row, _: row[0, :1].copy(), advance=after)
    return PolicyRunner(Bundle(Path("echo"), manifest, start), engine)


@pytest.fixture(scope="module")
def measured():
    step, noise = np.arange(STEPS), np.random.default_rng(0).uniform(-1, 1, STEPS)
    calibration = calibrate(echo(), [np.column_stack([step, noise, step // 6, step > 120, np.ones(STEPS)])])
    return calibration, dict(zip(NAMES, calibration.sensors, strict=True)), noise


def test_the_budget_ends_where_the_error_passes_its_share_of_the_spread(measured):
    calibration, sensors, _ = measured

    # A held ramp is wrong by one more at each step.
    assert calibration.budget == int(COMMAND_TOLERANCE * np.arange(STEPS).std())
    assert calibration.budget < sensors["ramp"].budget < 2 * calibration.budget  # the encoder hints at it


def test_a_sensor_that_no_command_needs_gets_an_episode_and_no_more(measured):
    assert measured[1]["unused"].budget == STEPS - 1


def test_thresholds_leave_room_for_all_that_was_healthy(measured):
    _, sensors, noise = measured

    assert sensors["unused"].spike == pytest.approx(2 * abs(np.diff(noise)).max())
    assert sensors["target"].spike == 2
    assert sensors["constant"].spike is None
    assert [sensor.repeats for sensor in sensors.values()] == [0, 0, 4 * 5, None, None]
