"""Supervisors with simple, known thresholds, and a rig on a clock that only the test moves."""

import functools
import heapq
import itertools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from shred_bridge.channels import Actuator, Sensor
from shred_bridge.config.model import Incumbent, RigFile, Safety
from shred_bridge.drop_counter import DropCounter
from shred_bridge.readings.buffer import LatestValueBuffer
from shred_runtime.bundle.manifest import Calibration, SensorThresholds
from shred_runtime.control.handover import supervise
from shred_runtime.control.supervisor import TickInput
from shred_runtime.inference.engines import open_engine
from shred_runtime.inference.policy_runner import PolicyRunner
from shred_runtime.observers.base import Observer, TickReport
from testkit.factories.models import random_bundle

PERIOD_S = 0.01
NAMES = ["s0", "s1", "s2"]
JOINT, ALONE = 4, 10  # the blind budgets
LIMITS = {"min": -0.75, "max": 1.5, "slew": 8.0, "safe": 0.25}


@functools.cache
def calibrated_bundle():
    """An untrained bundle whose training range is -4 to 4, and whose spike threshold is 3."""
    bundle = random_bundle(hidden=8, decoder=(8,))[1]
    thresholds = SensorThresholds(spread=1.0, spike=3.0, repeats=2, usual=1e-3, budget=ALONE)
    calibration = Calibration(
        [thresholds] * 3, JOINT, opening_budget=2, settling=3, covariance=np.eye(3).tolist()
    )
    return replace(bundle, manifest=replace(bundle.manifest, calibration=calibration))


def make_supervisor(bundle=None, limits=None, safety=None, incumbents=None, shadow=False, **sensors):
    """A supervisor whose actuators all have `limits`. `sensors` maps a sensor's name to its settings."""
    bundle = bundle or calibrated_bundle()
    actuators = {o.name: Actuator(o.name, "daq", o.name, **limits or {}) for o in bundle.manifest.controls}
    channels = {name: Sensor(name, "daq", **sensors.get(name, {})) for name in bundle.manifest.sensors}
    heard = {k: Incumbent(Sensor(f"{k}.incumbent", "daq"), **v) for k, v in (incumbents or {}).items()}
    rigfile = RigFile(Path("rig.toml"), {}, channels, actuators, Safety(**safety or {}), incumbents=heard)
    return supervise(PolicyRunner(bundle, open_engine(bundle, "litert", "float32")), rigfile, shadow)


def healthy(steps, start=0):
    """Readings that move a little at each step: (steps, sensors)."""
    return 0.5 * np.sin(0.2 * np.arange(start, start + steps)[:, None] + [0.3, 1.0, 2.0])


def run_episode(supervisor, readings, late=None, start=0):
    """Step through readings, and return the ticks. `late` maps a step to the late readings that it brings."""
    rows = enumerate(np.asarray(readings).tolist(), start)
    return [
        supervisor.step(TickInput(step * PERIOD_S, row, (late or {}).get(step, ()))) for step, row in rows
    ]


def observe(observer, ticks, start=0):
    """Tell an observer of these ticks, numbered from `start`, as the loop would."""
    for step, tick in enumerate(ticks, start):
        observer.on_tick(TickReport(step, tick))


class OnTick(Observer):
    """An observer that calls a function with each tick."""

    def __init__(self, function):
        self._function = function

    def on_tick(self, report):
        self._function(report.tick)


class FakeRig:
    """The part of `Rig` that the loop uses, with the real reading buffer, but no links and simulated time."""

    def __init__(self, supervisor):
        self.now_s, self.sent, self.announced = 0.0, [], []
        self.taken_s = self.sent_s = -math.inf
        self.busy_waits = []
        self.on_send = lambda: None
        self._events, self._order = [], itertools.count()
        sensors = list(supervisor.rigfile.sensors.values())
        self._buffer = LatestValueBuffer(
            sensors, {"daq": DropCounter("daq")}, supervisor.manifest.period_s, self.clock
        )

    def clock(self):
        return self.now_s

    def at(self, time_s, action):
        """Call `action` when the simulated clock reaches `time_s`."""
        heapq.heappush(self._events, (time_s, next(self._order), action))

    def deliver(self, time_s, report):
        self.at(time_s, lambda: self._buffer.put(report))

    def stall(self, duration_s):
        self.now_s += duration_s

    def take(self, clocked=False):
        self.idle(0)
        self.taken_s = self.now_s
        return self._buffer.take()

    def send(self, commands):
        self.sent_s = self.now_s
        self.sent.append((self.now_s, commands))
        self.on_send()

    close = send

    def faults(self):
        return {}

    def warm_cache(self):
        pass

    def busy_wait(self, from_s, until_s):
        self.busy_waits.append((from_s, until_s))

    def announce(self, mode):
        self.announced.append(mode)

    def idle(self, duration_s):
        self._run_events(duration_s, lambda: False)

    def await_arrival(self, since_s, timeout_s):
        self._run_events(timeout_s, lambda: self._buffer.has_arrived(since_s))
        return self._buffer.arrival

    def _run_events(self, duration_s, done):
        """Let time pass, until `done()` or for `duration_s`."""
        end_s = math.nextafter(self.now_s + max(duration_s, 0), math.inf)
        while self._events and self._events[0][0] <= (self.now_s if done() else end_s):
            time_s, _, action = heapq.heappop(self._events)
            self.now_s = max(self.now_s, time_s)
            action()
        if not done():
            self.now_s = max(self.now_s, end_s)
