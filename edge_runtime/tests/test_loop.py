"""The loop in real time, on a clock that only the test moves."""

import math
import os
import sys
import time

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule
from numpy.testing import assert_allclose

from shred_bridge.channels import stamp_channel
from shred_common import clock
from shred_runtime.realtime.loop import Loop
from shred_runtime.realtime.scheduler import WARM_UP_LEAD_S
from testkit.factories.supervisors import (
    JOINT,
    LIMITS,
    NAMES,
    PERIOD_S,
    FakeRig,
    OnTick,
    healthy,
    make_supervisor,
)


class SimulatedLoop:
    """A loop on a fake rig, and the ticks that it makes. Times are in periods."""

    def __init__(self, **settings):
        self.supervisor, self.ticks = make_supervisor(limits=LIMITS, **settings), []
        self.rig = FakeRig(self.supervisor)
        self.loop = Loop(self.rig, self.supervisor, [OnTick(self.ticks.append)], self.rig.clock)

    def feed(self, times, names=NAMES):
        for when, row in zip(times, healthy(len(times)).tolist(), strict=True):
            self.rig.deliver(when * PERIOD_S, {name: row[NAMES.index(name)] for name in names})

    def run(self, until):
        """When each tick was, and its mode."""
        self.rig.at(until * PERIOD_S, self.loop.stop)
        self.loop.run()
        return np.array([t.input.time_s for t in self.ticks]) / PERIOD_S, [t.mode for t in self.ticks]


@pytest.mark.parametrize("rate", [0.99, 1.0, 1.01])
def test_each_reading_of_a_drifting_jittery_sender_is_acted_on_as_it_arrives(rate):
    sim, arrivals = (
        SimulatedLoop(),
        2.45 + rate * np.arange(400) + np.random.default_rng(0).uniform(0, 0.05, 400),
    )
    sim.feed(arrivals)

    times, modes = sim.run(until=arrivals[-1] + 0.1)

    assert modes == ["waiting"] * 3 + ["live"] * 400
    assert_allclose(times[3:], arrivals, atol=1e-3)


@pytest.mark.parametrize("phase", np.arange(0.02, 1, 0.11))
def test_a_sender_that_comes_back_in_another_phase_is_caught_up_with(phase):
    sim, arrivals = SimulatedLoop(), np.r_[0.5 + np.arange(20), 23 + phase + np.arange(80)]
    sim.feed(arrivals)

    times, modes = sim.run(until=arrivals[-1] + 0.1)

    assert set(modes[-75:]) == {"live"}
    assert_allclose(times[-30:], arrivals[-30:], atol=1e-3)


@pytest.mark.parametrize(("spacing", "tolerance"), [(0.13, 1e-3), (0.8, 0.021), (2.7, 0.021), (1e3, 1e-3)])
def test_a_sender_at_another_rate_does_not_change_the_period(spacing, tolerance):
    sim = SimulatedLoop()
    sim.feed(np.arange(0.5, 300, spacing))

    times, _ = sim.run(until=300)

    assert np.diff(times[2:]).mean() == pytest.approx(1, abs=tolerance)


def test_a_slow_sensor_does_not_delay_the_others():
    sim, arrivals = SimulatedLoop(), 0.5 + np.arange(100)
    sim.feed(arrivals[::5] - 0.01, ["s2"])
    sim.feed(arrivals, ["s0", "s1"])

    times, modes = sim.run(until=100)

    assert modes[-10:] == (["live"] + ["partial"] * 4) * 2
    assert_allclose(times[-80:], arrivals[-80:], atol=1e-3)


def test_a_sender_that_answers_our_ticks_does_not_change_the_period():
    sim = SimulatedLoop()
    sim.rig.on_send = lambda: sim.feed([sim.rig.now_s / PERIOD_S + 0.15])

    times, modes = sim.run(until=200)

    assert set(modes[1:]) == {"live"}
    assert_allclose(np.diff(times[-100:]), 1, atol=1e-3)


@pytest.mark.parametrize("late", [["s2"], NAMES])
def test_one_late_reading_does_not_leave_its_sensor_a_step_behind(late):
    sim, arrivals = SimulatedLoop(), 0.5 + np.arange(30)
    sim.feed(arrivals, set(NAMES) - set(late))
    sim.feed(arrivals + np.where(np.arange(30) == 10, 0.4, 0.01), late)

    sim.run(until=30)

    assert_allclose([tick.used for tick in sim.ticks[-19:]], healthy(30)[-19:])


@pytest.mark.parametrize("stall", [1.6, 3.0, 7.5, 40.2])
def test_after_an_overrun_ticks_are_skipped_and_counted_and_never_bunched(stall):
    sim = SimulatedLoop()
    sim.feed(0.5 + np.arange(100))
    sim.rig.at(20.6 * PERIOD_S, lambda: sim.rig.stall(stall * PERIOD_S))

    times, _ = sim.run(until=100)

    assert sim.loop.skipped == pytest.approx(stall - 1, abs=0.65)
    assert sim.loop.ticks + sim.loop.skipped == 1 + 100
    assert np.diff(times[1:]).min() > 0.599


def test_the_caches_are_warmed_just_before_each_reading_and_no_command_changes():
    sim, warmed = SimulatedLoop(), []
    warm_cache = sim.supervisor.warm_cache
    sim.supervisor.warm_cache = lambda: (warmed.append(sim.rig.now_s), warm_cache())
    sim.feed(0.5 + np.arange(30))

    times, _ = sim.run(until=30)

    assert_allclose(warmed[:-1], PERIOD_S * times[2:] - WARM_UP_LEAD_S, atol=1e-5)
    cold = make_supervisor(limits=LIMITS)
    for tick in sim.ticks:
        np.testing.assert_equal(cold.step(tick.input).commands, tick.commands)


@pytest.mark.skipif(sys.platform != "linux", reason="the loop busy-waits only on Linux")
@pytest.mark.parametrize(
    ("allowed", "cores", "policy"),
    [(True, 2, "SCHED_OTHER"), (False, 2, "SCHED_OTHER"), (True, 1, "SCHED_OTHER"), (True, 2, "SCHED_FIFO")],
)
def test_the_loop_stays_awake_around_each_reading_unless_that_could_starve_others(
    allowed, cores, policy, monkeypatch
):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(cores)))
    monkeypatch.setattr(os, "sched_getscheduler", lambda _: getattr(os, policy))
    sim, arrivals = SimulatedLoop(), 0.5 + np.arange(30)
    sim.loop.busy_waits = allowed
    sim.feed(arrivals)

    sim.run(until=29.7)

    if (allowed, cores, policy) == (True, 2, "SCHED_OTHER"):
        around = PERIOD_S * (arrivals[:, None] + 1) + [-WARM_UP_LEAD_S, WARM_UP_LEAD_S]
        assert_allclose(sim.rig.busy_waits, around, atol=1e-5)
    else:
        assert not sim.rig.busy_waits


def test_the_wall_clock_is_never_read(monkeypatch):
    sim = SimulatedLoop()
    sim.feed(0.5 + np.arange(10))
    assert Loop(sim.rig, sim.supervisor)._clock is clock.monotonic

    with monkeypatch.context() as patch:
        patch.setattr(time, "time", None)
        patch.setattr(time, "time_ns", None)
        _, modes = sim.run(until=10)

    assert modes.count("live") == 10


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt, MemoryError])
def test_safe_values_go_out_on_any_exception(error):
    def fail():
        raise error

    sim = SimulatedLoop()
    sim.feed(0.5 + np.arange(20))
    sim.rig.at(10 * PERIOD_S, fail)

    with pytest.raises(error):
        sim.run(until=20)

    before, last = (commands["jets"] for _, commands in sim.rig.sent[-2:])
    assert (before != LIMITS["safe"]).any()
    assert (last == LIMITS["safe"]).all()
    assert sim.rig.announced == ["waiting", "live", "safe"]


class RandomFaults(RuleBasedStateMachine):
    """The rules write a script of readings, silences and stalls. The loop then lives through all of it."""

    VALUES = st.floats(-4, 4) | st.floats() | st.sampled_from([0.0, 1e17, -3e38])

    @initialize(resume=st.sampled_from(["auto", "manual"]), stamped=st.booleans())
    def start(self, resume, stamped):
        self.sim = SimulatedLoop(safety={"resume": resume}, s0={"stamp": "k"} if stamped else {})
        self.stamp = stamp_channel(self.sim.supervisor.rigfile.sensors["s0"]).name
        self.now = 0.0

    @rule(values=st.dictionaries(st.sampled_from(NAMES), VALUES), stamp=st.floats(), wait=st.floats(0, 2))
    def send_anything(self, values, stamp, wait):
        self._send({**values, self.stamp: stamp}, wait)

    @rule(steps=st.integers(1, 12), late=st.integers(-3, 20))
    def send_steadily(self, steps, late):
        for row in healthy(steps, int(self.now)).tolist():
            self._send({**dict(zip(NAMES, row, strict=True)), self.stamp: int(self.now) - late}, 1)

    @rule(wait=st.floats(0, 15))
    def fall_silent(self, wait):
        self.now += wait

    @rule(duration=st.floats(0, 8))
    def overrun(self, duration):
        self.sim.rig.at(self.now * PERIOD_S, lambda: self.sim.rig.stall(duration * PERIOD_S))

    @rule()
    def ask_to_resume(self):
        self.sim.rig.at(self.now * PERIOD_S, self.sim.loop.resume)

    def _send(self, report, wait):
        self.now += wait
        self.sim.rig.deliver(self.now * PERIOD_S, report)

    def teardown(self):
        if not hasattr(self, "sim"):
            return
        times, _ = self.sim.run(until=self.now + 1)
        last, last_s, unheard = LIMITS["safe"], -math.inf, 0
        for tick in self.sim.ticks:
            values = np.concatenate(list(tick.commands.values())).astype(float)
            assert ((LIMITS["min"] <= values) & (values <= LIMITS["max"])).all()
            unheard = 0 if tick.input.late or np.isfinite(tick.input.reading).any() else unheard + 1
            if tick.mode in ("waiting", "safe"):
                assert (values == LIMITS["safe"]).all()
            else:
                assert unheard <= JOINT
                assert np.isfinite(tick.used).all()
                assert abs(values - last).max() <= LIMITS["slew"] * min(tick.input.time_s - last_s, PERIOD_S)
            last, last_s = values, tick.input.time_s
        assert (np.diff(times) < 0.599).sum() <= 1  # the first full reading sets the phase
        assert all((values == LIMITS["safe"]).all() for values in self.sim.rig.sent[-1][1].values())


TestGuards = RandomFaults.TestCase
TestGuards.settings = settings(max_examples=120, stateful_step_count=30)
