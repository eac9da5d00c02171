"""The modes, the blind budget, and the way back from `safe`."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from shred_bridge.readings.timestamps import AgedReading
from shred_runtime.control.supervisor import TickInput
from shred_runtime.controller import Controller
from testkit.factories.supervisors import (
    ALONE,
    JOINT,
    LIMITS,
    PERIOD_S,
    calibrated_bundle,
    healthy,
    make_supervisor,
    run_episode,
)


def modes(ticks):
    return [tick.mode for tick in ticks]


def commands(ticks):
    return np.array([np.concatenate(list(tick.commands.values())) for tick in ticks])


def losing(steps, sensors=slice(None), then=0):
    readings = healthy(10 + steps + then)
    readings[10 : 10 + steps, sensors] = nan
    return readings


def test_actuators_get_their_safe_values_until_every_sensor_has_been_heard():
    ticks = run_episode(
        make_supervisor(limits=LIMITS), [[nan, nan, nan], [1, nan, nan], [nan, 2, nan], [nan, nan, 3]]
    )

    assert modes(ticks) == ["waiting", "waiting", "waiting", "partial"]
    assert (commands(ticks[:3]) == LIMITS["safe"]).all()
    assert_array_equal(ticks[3].used, [1, 2, 3])


def test_a_sensor_that_was_heard_long_ago_does_not_count():
    readings = healthy(31)
    readings[1:30, 0] = readings[:20, 2] = nan

    assert modes(run_episode(make_supervisor(), readings)) == ["waiting"] * 30 + ["live"]


def test_short_gaps_get_exactly_the_papers_commands():
    readings = losing(3, then=10)
    readings[15:18, 1] = nan
    controller = Controller(make_supervisor().runner)

    ticks = run_episode(make_supervisor(), readings)

    assert modes(ticks)[9:19] == ["live", *["blind"] * 3, "live", "live", *["partial"] * 3, "live"]
    assert_allclose(commands(ticks), [controller.step(reading) for reading in readings], atol=1e-6)


@pytest.mark.parametrize(
    ("lost", "settings", "budget"),
    [
        (slice(None), {}, JOINT),
        ([1], {}, ALONE),
        ([0, 1], {}, JOINT),
        (slice(None), {"safety": {"budget": 15}}, 15),
        (slice(None), {"safety": {"budget": 0}}, 0),
        ([1], {"s1": {"budget": 2}}, 2),
        ([0, 1], {"s0": {"budget": 20}, "s1": {"budget": math.inf}}, 20),
        ([0, 1], {"s2": {"hold": True}}, JOINT),
    ],
)
def test_past_the_budget_actuators_go_to_their_safe_values(lost, settings, budget):
    ticks = run_episode(make_supervisor(limits=LIMITS, **settings), losing(25, lost))

    assert modes(ticks).index("safe") == 10 + budget
    assert modes(ticks[10 + budget :]) == ["safe"] * (25 - budget)
    assert (commands(ticks[10 + budget :]) == LIMITS["safe"]).all()


def test_one_reading_alone_buys_only_the_opening_budget():
    ticks = run_episode(make_supervisor(), [[0, 0, 0], *[[nan] * 3] * 3])

    assert modes(ticks) == ["live", "blind", "blind", "safe"]


def test_scattered_readings_outlast_the_opening_budget_but_not_the_joint_one():
    readings = healthy(JOINT + 2)
    readings[1:, :2] = readings[1::2, 2] = nan

    assert modes(run_episode(make_supervisor(), readings)) == [
        "live",
        "blind",
        "partial",
        "blind",
        "partial",
        "safe",
    ]


def test_the_way_back_starts_from_a_clean_window():
    readings = losing(8, then=6)

    ticks = run_episode(make_supervisor(limits=LIMITS), readings)

    assert modes(ticks[17:]) == ["safe", *["live"] * 6]
    assert_array_equal(
        commands(ticks[18:]), commands(run_episode(make_supervisor(limits=LIMITS), readings[18:], start=18))
    )


def test_a_manual_rig_stays_safe_until_it_is_asked():
    supervisor = make_supervisor(safety={"resume": "manual"})
    assert modes(run_episode(supervisor, losing(8, then=6)))[-6:] == ["safe"] * 6

    assert supervisor.step(TickInput(24 * PERIOD_S, [nan] * 3, resume=True)).mode == "waiting"
    assert modes(run_episode(supervisor, healthy(1), start=25)) == ["live"]


@pytest.mark.parametrize("steps_before", [0, 5])
def test_enter_safe_is_the_only_way_to_set_the_mode_and_a_manual_rig_then_stays_safe(steps_before):
    supervisor = make_supervisor(limits=LIMITS, safety={"resume": "manual"})
    run_episode(supervisor, healthy(steps_before))
    with pytest.raises(AttributeError):
        supervisor.mode = "safe"

    supervisor.enter_safe("the service died")

    ticks = run_episode(supervisor, healthy(3), start=steps_before)
    assert [(tick.mode, tick.reason) for tick in ticks] == [("safe", "the service died")] * 3
    assert (commands(ticks) == LIMITS["safe"]).all()


def with_faults(supervisor, faults):
    """Step through healthy readings, with the motor's fault at each step, or None."""
    rows = enumerate(zip(healthy(len(faults)).tolist(), faults, strict=True))
    return [
        supervisor.step(TickInput(step * PERIOD_S, row, faults={"motor": fault} if fault else {}))
        for step, (row, fault) in rows
    ]


@pytest.mark.parametrize(("resume", "afterwards"), [("auto", "live"), ("manual", "safe")])
def test_control_waits_for_every_actuator_and_ends_when_one_is_lost(resume, afterwards):
    supervisor = make_supervisor(limits=LIMITS, safety={"resume": resume})

    ticks = with_faults(supervisor, ["lost", "lost", None, None, None, "lost", None])

    assert modes(ticks) == ["waiting", "waiting", "live", "live", "live", "safe", afterwards]
    assert ticks[5].reason == "contact with motor was lost"
    assert (commands(ticks)[[0, 1, 5]] == LIMITS["safe"]).all()
    assert abs(commands(ticks)[[2, 6]] - LIMITS["safe"]).max() <= LIMITS["slew"] * PERIOD_S


def test_control_does_not_start_from_a_reading_older_than_an_actuators_return():
    supervisor = make_supervisor()
    with_faults(supervisor, ["lost"])

    assert modes(run_episode(supervisor, [[nan] * 3, [0.0] * 3], start=1)) == ["waiting", "live"]


def test_an_actuator_that_is_behind_slews_no_further_while_the_others_do():
    ticks = with_faults(make_supervisor(limits={"slew": 0.1, "safe": 9}), [None, "behind", "behind", None])

    assert modes(ticks) == ["live"] * 4
    assert_allclose([tick.commands["motor"][0] for tick in ticks], [8.999, 8.999, 8.999, 8.998], atol=1e-5)
    assert_allclose([tick.commands["jets"][0] for tick in ticks], [8.999, 8.998, 8.997, 8.996], atol=1e-5)


def test_a_slow_sensor_is_forecast_between_its_readings():
    readings = healthy(60)
    readings[np.arange(60) % 8 > 0, 2] = nan

    assert (
        modes(run_episode(make_supervisor(), readings))
        == (["live"] + ["partial"] * 7) * 7 + ["live"] + ["partial"] * 3
    )


def test_a_policy_that_gives_nan_goes_safe_and_says_why():
    supervisor = make_supervisor(limits=LIMITS)
    run_episode(supervisor, healthy(5))
    memory = supervisor.runner.snapshot()
    supervisor.runner.restore(memory._replace(primed=memory.primed * np.float32(nan)))

    ticks = run_episode(supervisor, healthy(2, 5), start=5)

    assert modes(ticks) == ["safe", "live"]
    assert (commands(ticks[:1]) == LIMITS["safe"]).all()
    assert "not a number" in ticks[0].reason


def test_skipped_steps_are_forecast_and_a_long_stall_starts_a_clean_window():
    readings, stalled = losing(2, then=3), make_supervisor()
    run_episode(stalled, readings[:10])

    assert_array_equal(
        commands(run_episode(stalled, readings[12:], start=12)),
        commands(run_episode(make_supervisor(), readings)[12:]),
    )
    assert_array_equal(
        commands(run_episode(stalled, healthy(3), start=500)),
        commands(run_episode(make_supervisor(), healthy(3))),
    )


@pytest.mark.parametrize("seed", range(5))
def test_late_readings_in_any_order_leave_the_state_as_if_on_time(seed):
    rng, readings = np.random.default_rng(seed), healthy(40)
    readings[12, 0] = 30  # a spike, which must be rejected however late it comes
    on_time, late = readings.copy(), {}
    for step, sensor in np.argwhere(rng.random((30, 3)) < 0.5) + np.array([3, 0]):
        on_time[step, sensor] = nan
        for age in rng.integers(1, 4, size=2).tolist():  # twice
            late.setdefault(step + age, []).append(AgedReading(age, sensor, readings[step, sensor]))

    expected, ticks = run_episode(make_supervisor(), readings), run_episode(make_supervisor(), on_time, late)

    assert not np.array_equal(commands(ticks[:33]), commands(expected[:33]))
    assert_array_equal(commands(ticks[35:]), commands(expected[35:]))


def test_a_late_reading_never_displaces_one_that_came_on_time():
    ticks = run_episode(make_supervisor(), healthy(8), {5: [AgedReading(1, 0, 0.9), AgedReading(12, 0, 0.9)]})

    assert_array_equal(commands(ticks), commands(run_episode(make_supervisor(), healthy(8))))


def test_readings_that_are_all_late_start_the_controller_and_keep_it_within_its_budget():
    late = {
        step + 2: [AgedReading(2, *pair) for pair in enumerate(row)] for step, row in enumerate(healthy(30))
    }

    assert (
        modes(run_episode(make_supervisor(), np.full((30, 3), nan), late)) == ["waiting"] * 2 + ["blind"] * 28
    )


def test_a_bundle_without_calibration_has_no_budget():
    bundle = replace(calibrated_bundle(), manifest=replace(calibrated_bundle().manifest, calibration=None))

    assert "safe" not in modes(run_episode(make_supervisor(bundle), losing(100)))
