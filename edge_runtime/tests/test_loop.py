"""The loop in real time, on a clock that only the test moves."""

import math
import time

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule
from numpy.testing import assert_allclose

from shred_bridge.channels import stamp_channel
from shred_runtime.realtime.loop import Loop
from shred_runtime.realtime.scheduler import LEAD_S
from testkit.factories.supervisors import JOINT, LIMITS, NAMES, PERIOD_S, PaperRig, healthy, make_supervisor


class Bench:
    """Times are in periods."""

    def __init__(self, **settings):
        self.supervisor, self.ticks = make_supervisor(limits=LIMITS, **settings), []
        self.rig = PaperRig(self.supervisor)
        self.loop = Loop(self.rig, self.supervisor, [self.ticks.append], self.rig.clock)

    def feed(self, times, names=NAMES):
        for when, row in zip(times, healthy(len(times)).tolist(), strict=True):
            self.rig.deliver(when * PERIOD_S, {name: row[NAMES.index(name)] for name in names})

    def run(self, until):
        """When each tick was, and its mode."""
        self.rig.at(until * PERIOD_S, self.loop.stop)
        self.loop.run()
        return np.array([t.given.time_s for t in self.ticks]) / PERIOD_S, [t.mode for t in self.ticks]


@pytest.mark.parametrize("rate", [0.99, 1.0, 1.01])
def test_each_reading_of_a_drifting_jittery_sender_is_acted_on_as_it_arrives(rate):
    bench, arrivals = Bench(), 2.45 + rate * np.arange(400) + np.random.default_rng(0).uniform(0, 0.05, 400)
    bench.feed(arrivals)

    times, modes = bench.run(until=arrivals[-1] + 0.1)

    assert modes == ["waiting"] * 3 + ["live"] * 400
    assert_allclose(times[3:], arrivals, atol=1e-3)


@pytest.mark.parametrize("phase", np.arange(0.02, 1, 0.11))
def test_a_sender_that_comes_back_in_another_phase_is_caught_up_with(phase):
    bench, arrivals = Bench(), np.r_[0.5 + np.arange(20), 23 + phase + np.arange(80)]
    bench.feed(arrivals)

    times, modes = bench.run(until=arrivals[-1] + 0.1)

    assert set(modes[-75:]) == {"live"}
    assert_allclose(times[-30:], arrivals[-30:], atol=1e-3)


@pytest.mark.parametrize(("spacing", "tolerance"), [(0.13, 1e-3), (0.8, 0.021), (2.7, 0.021), (1e3, 1e-3)])
def test_a_sender_at_another_rate_does_not_change_the_period(spacing, tolerance):
    bench = Bench()
    bench.feed(np.arange(0.5, 300, spacing))

    times, _ = bench.run(until=300)

    assert np.diff(times[2:]).mean() == pytest.approx(1, abs=tolerance)


def test_a_slow_sensor_does_not_delay_the_others():
    bench, arrivals = Bench(), 0.5 + np.arange(100)
    bench.feed(arrivals[::5] - 0.01, ["s2"])
    bench.feed(arrivals, ["s0", "s1"])

    times, modes = bench.run(until=100)

    assert modes[-10:] == (["live"] + ["partial"] * 4) * 2
    assert_allclose(times[-80:], arrivals[-80:], atol=1e-3)


def test_a_sender_that_answers_our_ticks_does_not_change_the_period():
    bench = Bench()
    bench.rig.on_send = lambda: bench.feed([bench.rig.now_s / PERIOD_S + 0.15])

    times, modes = bench.run(until=200)

    assert set(modes[1:]) == {"live"}
    assert_allclose(np.diff(times[-100:]), 1, atol=1e-3)


@pytest.mark.parametrize("late", [["s2"], NAMES])
def test_a_straggler_does_not_leave_its_sensor_a_step_behind(late):
    bench, arrivals = Bench(), 0.5 + np.arange(30)
    bench.feed(arrivals, set(NAMES) - set(late))
    bench.feed(arrivals + np.where(np.arange(30) == 10, 0.4, 0.01), late)

    bench.run(until=30)

    assert_allclose([tick.used for tick in bench.ticks[-19:]], healthy(30)[-19:])


@pytest.mark.parametrize("stall", [1.6, 3.0, 7.5, 40.2])
def test_after_an_overrun_ticks_are_skipped_and_counted_and_never_bunched(stall):
    bench = Bench()
    bench.feed(0.5 + np.arange(100))
    bench.rig.at(20.6 * PERIOD_S, lambda: bench.rig.stall(stall * PERIOD_S))

    times, _ = bench.run(until=100)

    assert bench.loop.skipped == pytest.approx(stall - 1, abs=0.65)
    assert bench.loop.ticks + bench.loop.skipped == 1 + 100
    assert np.diff(times[1:]).min() > 0.599


def test_a_rehearsal_comes_just_before_each_reading_and_changes_no_command():
    bench, rehearsed = Bench(), []
    warm_cache = bench.supervisor.warm_cache
    bench.supervisor.warm_cache = lambda: (rehearsed.append(bench.rig.now_s), warm_cache())
    bench.feed(0.5 + np.arange(30))

    times, _ = bench.run(until=30)

    assert_allclose(rehearsed[:-1], PERIOD_S * times[2:] - LEAD_S, atol=1e-5)
    unrehearsed = make_supervisor(limits=LIMITS)
    for tick in bench.ticks:
        np.testing.assert_equal(unrehearsed.step(tick.input).commands, tick.commands)


def test_the_wall_clock_is_never_read(monkeypatch):
    bench = Bench()
    bench.feed(0.5 + np.arange(10))
    assert Loop(bench.rig, bench.supervisor)._clock is time.monotonic

    with monkeypatch.context() as patch:
        patch.setattr(time, "time", None)
        patch.setattr(time, "time_ns", None)
        _, modes = bench.run(until=10)

    assert modes.count("live") == 10


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt, MemoryError])
def test_safe_values_go_out_on_any_exception(error):
    def fail():
        raise error

    bench = Bench()
    bench.feed(0.5 + np.arange(20))
    bench.rig.at(10 * PERIOD_S, fail)

    with pytest.raises(error):
        bench.run(until=20)

    before, last = (commands["jets"] for _, commands in bench.rig.sent[-2:])
    assert (before != LIMITS["safe"]).any()
    assert (last == LIMITS["safe"]).all()
    assert bench.rig.announced == ["waiting", "live", "safe"]


class Abuse(RuleBasedStateMachine):
    """The rules write a script of readings, silences and stalls. The loop then lives through all of it."""

    VALUES = st.floats(-4, 4) | st.floats() | st.sampled_from([0.0, 1e17, -3e38])

    @initialize(resume=st.sampled_from(["auto", "manual"]), stamped=st.booleans())
    def start(self, resume, stamped):
        self.bench = Bench(safety={"resume": resume}, s0={"stamp": "k"} if stamped else {})
        self.stamp = stamp_channel(self.bench.supervisor.rigfile.sensors["s0"]).name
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
        self.bench.rig.at(self.now * PERIOD_S, lambda: self.bench.rig.stall(duration * PERIOD_S))

    @rule()
    def ask_to_resume(self):
        self.bench.rig.at(self.now * PERIOD_S, self.bench.loop.resume)

    def _send(self, report, wait):
        self.now += wait
        self.bench.rig.deliver(self.now * PERIOD_S, report)

    def teardown(self):
        if not hasattr(self, "bench"):
            return
        times, _ = self.bench.run(until=self.now + 1)
        last, last_s, unheard = LIMITS["safe"], -math.inf, 0
        for tick in self.bench.ticks:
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
        assert all((values == LIMITS["safe"]).all() for values in self.bench.rig.sent[-1][1].values())


TestGuards = Abuse.TestCase
TestGuards.settings = settings(max_examples=120, stateful_step_count=30)
