"""Faulty readings are rejected, and a healthy sensor never stays rejected."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal

from shred_runtime.control.imputation import Imputer
from shred_runtime.control.sensor_validation import SensorState
from shred_runtime.observers.event_log import EventLog
from testkit.factories.supervisors import ALONE, healthy, make_supervisor, observe, run_episode


def verdicts(ticks, sensor=0):
    return [tick.verdicts[sensor] for tick in ticks]


@pytest.mark.parametrize("length", [1, 3])
def test_a_spike_is_treated_as_a_lost_reading(length):
    spiked, lost = healthy(20), healthy(20)
    spiked[10 : 10 + length, 0], lost[10 : 10 + length, 0] = 12, nan

    ticks = run_episode(make_supervisor(), spiked)

    assert verdicts(ticks) == ["good"] * 10 + ["spike"] * length + ["good"] * (10 - length)
    assert_array_equal(
        [tick.used for tick in ticks], [tick.used for tick in run_episode(make_supervisor(), lost)]
    )


@pytest.mark.parametrize(("size", "rejected"), [(1, 0), (-3.8, 1), (50, 3)])
def test_a_real_step_gets_through_and_stays_through(size, rejected):
    readings = healthy(40)
    readings[10:, 0] = size + 0.01 * readings[10:, 0]

    ticks = run_episode(make_supervisor(s0={"budget": 0}), readings)

    assert verdicts(ticks[10:]) == ["spike"] * rejected + ["good"] * (30 - rejected)
    assert ticks[-1].used[0] == readings[-1, 0]


@given(st.lists(st.floats(-1e6, 1e6), min_size=20, max_size=20, unique=True))
def test_a_sensor_that_keeps_moving_is_never_rejected_four_times_running(values):
    readings = healthy(20)
    readings[:, 0] = values

    rejected = "".join(
        "." if verdict == "good" else "x" for verdict in verdicts(run_episode(make_supervisor(), readings))
    )

    assert "xxxx" not in rejected


def test_a_stuck_sensor_spends_its_budget_and_is_not_heard_until_it_moves():
    readings = healthy(50)
    readings[10:40, 0] = 2.0

    ticks = run_episode(make_supervisor(), readings)

    assert verdicts(ticks[10:41]) == ["good"] * 3 + ["stuck"] * 27 + ["good"]
    assert [tick.mode for tick in ticks[13:41]] == ["partial"] * ALONE + ["safe"] * (27 - ALONE) + ["live"]


def test_a_plant_at_rest_has_no_stuck_sensors():
    assert {tick.mode for tick in run_episode(make_supervisor(), [[1.0, 2.0, 3.0]] * 40)} == {"live"}


@pytest.mark.parametrize("setting", [{"hold": True}, {"screen": False}])
def test_a_set_point_may_rest_and_jump_as_it_likes(setting):
    readings = healthy(60)
    readings[:, 0] = np.repeat([0, 100], 30)

    assert_array_equal([tick.used for tick in run_episode(make_supervisor(s0=setting), readings)], readings)


def test_a_sensor_that_stays_away_follows_one_that_errs_alike():
    impute = Imputer([[4, 2, 0], [2, 1, 0], [0, 0, 1]], settling=3)
    present = [SensorState("good", 1.5, 1.5, valid_count=9), SensorState("good", 7, 7, valid_count=9)]

    def stand_in(**state):
        return impute([SensorState(**state), *present], forecast=[10, 1, 0])[0]

    assert stand_in(valid_count=9, missed_steps=3) == 10
    for drifting in (
        {"valid_count": 9, "missed_steps": 4},
        {"valid_count": 2, "missed_steps": 1},
        {"valid_count": 9, "stuck": True},
    ):
        assert stand_in(**drifting) == pytest.approx(10 + 2 * 0.5, rel=1e-3)


def test_each_kind_of_trouble_is_counted_and_logged_once(caplog):
    readings, supervisor = healthy(40), make_supervisor(s2={"screen": False})
    readings[[5, 9], 0], readings[12:18, 1], readings[20:23, 2], readings[30:] = 20, 2.0, 4.5, nan
    event_log = EventLog(supervisor)

    observe(event_log, run_episode(supervisor, readings))

    summary = event_log.summary()
    assert (summary["spike"], summary["stuck"], summary["unfamiliar"]) == ({"s0": 2}, {"s1": 3}, {"s2": 3})
    said = [
        "s0: 20 is too far",
        "s1: seems stuck at 2",
        "s2: 4.5 is outside the range",
        "s0, s1, s2: gone",
        "no good reading of s0, s1, s2",
    ]
    assert all(part in line for part, line in zip(said, caplog.messages, strict=True))
