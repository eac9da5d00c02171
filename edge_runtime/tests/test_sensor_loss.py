"""Scattered loss spends the blind budget, a slow sensor does not, and the log says who is away."""

import math
from dataclasses import replace

import numpy as np
import pytest

from shred_bridge.readings.timestamps import AgedReading
from shred_runtime.observers.event_log import LOG_EVERY_S, MAX_CHANGES_LOGGED, EventLog
from testkit.factories.supervisors import (
    PERIOD_S,
    calibrated_bundle,
    healthy,
    make_supervisor,
    observe,
    run_episode,
)

LONG = {"budget": 200}  # so that no gap alone spends it


def with_loss(share, steps, seed=0, columns=3):
    """Readings of which this share is lost at random. With one column, all sensors are lost together."""
    lost = np.random.default_rng(seed).random((steps, columns)) < share
    lost[0] = False
    return np.where(lost, np.nan, healthy(steps))


def is_safe(readings, late=None, **settings):
    ticks = run_episode(make_supervisor(**{"safety": LONG} | settings), readings, late)
    return np.array([tick.mode == "safe" for tick in ticks])


def logged(caplog, readings, **settings):
    supervisor = make_supervisor(**settings)
    event_log = EventLog(supervisor)
    for step, row in enumerate(readings):
        observe(event_log, run_episode(supervisor, [row], start=step), step)
    return caplog.messages


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("share", "within"), [(0.9, 50), (0.7, 200)])
def test_heavy_loss_goes_safe_and_stays_safe(share, within, seed):
    safe = is_safe(with_loss(share, 400, seed))

    assert safe[:within].any()
    assert safe[safe.argmax() :].all()


@pytest.mark.parametrize("columns", [1, 3])
def test_half_of_the_readings_may_be_lost_singly_or_together(columns):
    assert not is_safe(with_loss(0.5, 2000, columns=columns)).any()


def test_one_sensor_that_begins_to_lose_its_readings_is_named_and_control_resumes_when_it_recovers():
    readings = healthy(500)
    readings[200:400, 1] = np.where(np.isnan(with_loss(0.85, 200)[:, 0]), np.nan, readings[200:400, 1])

    ticks = run_episode(make_supervisor(safety=LONG), readings)

    assert (ticks[399].mode, ticks[399].unheard) == ("safe", ["s1"])
    assert "most readings of s1 are being lost" in ticks[399].reason
    assert {tick.mode for tick in ticks[464:]} == {"live"}


@pytest.mark.parametrize(
    "intervals", [(1, 1, 8), (3, 3, 3), (8, 8, 8), (2.5, 7.5, 30), (8, 9, 10), (1, 20, 50)]
)
@pytest.mark.parametrize("share", [0, 0.1])
def test_sensors_that_are_merely_slow_keep_control(intervals, share):
    due = np.diff(np.arange(-1, 500)[:, None] // intervals, axis=0) > 0

    assert not is_safe(np.where(due, with_loss(share, 500), np.nan)).any()


def test_late_readings_are_not_lost_ones():
    rows = enumerate(healthy(200).tolist())
    late = {step + 16: [AgedReading(16, *pair) for pair in enumerate(row)] for step, row in rows}

    assert not is_safe(np.full((200, 3), np.nan), late).any()


@pytest.mark.parametrize("before", [1, 2, 3, 5, 200])
def test_control_resumes_at_once_after_one_long_outage(before):
    readings = healthy(before + 320)
    readings[before:-20] = np.nan

    safe = is_safe(readings, safety={})

    assert safe[-21]
    assert not safe[-20:].any()


def test_the_rig_file_can_allow_any_loss():
    own = dict.fromkeys(["s0", "s1", "s2"], LONG)

    assert not is_safe(with_loss(0.9, 200), safety={"budget": math.inf}).any()
    assert not is_safe(with_loss(0.9, 200), **own).any()


def test_a_sensor_that_goes_away_within_its_budget_is_logged_each_time_and_so_is_its_return(caplog):
    readings = healthy(60)
    readings[10:12, 0] = readings[20:28, 1] = readings[40:48, 1] = np.nan

    assert logged(caplog, readings) == [
        "s1: gone, with no good reading (at 0.230 s).",
        "s1: back (at 0.280 s).",
        "s1: gone, with no good reading (at 0.430 s).",
        "s1: back (at 0.480 s).",
    ]


def test_a_slow_sensor_is_not_logged_once_its_interval_is_known_until_it_stops(caplog):
    readings = healthy(200)
    readings[np.arange(200) % 8 > 0, 2] = readings[161:, 2] = np.nan

    assert logged(caplog, readings, safety=LONG)[2:] == ["s2: gone, with no good reading (at 1.800 s)."]


def test_a_sensor_that_comes_and_goes_cannot_flood_the_log_nor_end_it_on_good_news(caplog):
    readings = healthy(int(LOG_EVERY_S / PERIOD_S) + 100)
    readings[np.arange(len(readings)) % 40 >= 25, 0] = readings[1000:, 0] = np.nan

    messages = logged(caplog, readings)

    assert len(messages) == 4 * MAX_CHANGES_LOGGED + 2
    assert messages[-2].startswith("s0: gone")
    assert messages[-1].startswith("Safe at")


def test_scattered_loss_is_logged(caplog):
    assert any(
        "s0, s1, s2: most readings are being lost" in line for line in logged(caplog, with_loss(0.9, 99))
    )


def test_only_long_budgets_from_an_old_export_count_as_untested():
    bundle = calibrated_bundle()
    calibration = bundle.manifest.calibration
    sensors = [replace(calibration.sensors[0], budget=steps) for steps in (199, 199, 10)]
    old = replace(bundle.manifest, calibration=replace(calibration, sensors=sensors))
    new = replace(old, provenance={"blind_budgets": "closed_loop"})

    def untested(manifest, **settings):
        return make_supervisor(replace(bundle, manifest=manifest), **settings).budget.untested

    assert untested(old) == ["s0", "s1"]
    assert untested(old, s0={"hold": True}, s1={"budget": 30}) == []
    assert untested(new) == []
