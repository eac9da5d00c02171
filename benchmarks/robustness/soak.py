"""A million steps of the real loop under random faults, on a simulated clock, with the recorder on.

python -m benchmarks.robustness.soak

It fails if a guard is broken, an error escapes, the record outgrows its limit, or memory grows. Linux only.
"""

import argparse
import logging
import math
import resource
import tempfile
from pathlib import Path

import numpy as np

from shred_bridge.channels import stamp_channel
from shred_runtime.control.supervisor import CONTROL_MODES
from shred_runtime.observers.base import observing
from shred_runtime.observers.event_log import EventLog
from shred_runtime.realtime.loop import Loop
from shred_runtime.records.recorder import Recorder
from testkit.factories.supervisors import LIMITS, NAMES, PERIOD_S, FakeRig, OnTick, healthy, make_supervisor

STRETCH = 50  # steps with one mix of faults
RECORD_BYTES = 16 << 20
MAX_GROWTH_MB = 2
BAD_VALUES = [math.nan, math.inf, -math.inf, 1e38, -1e17, 40.0, 0.0]


class FaultySender:
    """A device whose clock runs fast, and which picks new ways to fail for each stretch of steps."""

    def __init__(self, rig: FakeRig, stamp: str) -> None:
        self._rig, self._stamp, self._rng = rig, stamp, np.random.default_rng(0)
        self._step = self._zero = 0

    def __call__(self) -> None:
        rig, rng = self._rig, self._rng
        drop, corrupt, delay, double, stall, stick, restart, outage = rng.random(8) * (rng.random(8) < 0.15)
        readings = healthy(STRETCH, self._step)
        readings[: int(stick * STRETCH), rng.integers(3)] = 0.1
        readings[: int(outage * STRETCH)] = readings[rng.random(readings.shape) < drop] = math.nan
        corrupted = rng.random(readings.shape) < corrupt / 4
        readings[corrupted] = rng.choice(BAD_VALUES, corrupted.sum())
        self._zero = self._step if restart > 0.9 else self._zero
        for step, row in enumerate(readings.tolist(), self._step):
            report = {**dict(zip(NAMES, row, strict=True)), self._stamp: step - self._zero}
            for _ in range(1 + (rng.random() < double)):
                rig.deliver((0.997 * step + 20 * delay * rng.random()) * PERIOD_S, report)
        rig.at(rig.now_s, lambda: rig.stall(10 * stall * PERIOD_S))
        self._step += STRETCH
        rig.at(0.997 * (self._step - 1) * PERIOD_S, self)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steps", type=int, default=1_000_000)
    steps = parser.parse_args().steps
    logging.disable(logging.WARNING)
    supervisor = make_supervisor(limits=LIMITS, **{name: {"stamp": "k"} for name in NAMES})
    rig, event_log, memory_mb = FakeRig(supervisor), EventLog(supervisor), []
    last = LIMITS["safe"]

    def check(tick) -> None:
        nonlocal last
        rig.sent.clear(), rig.announced.clear()
        values = np.concatenate(list(tick.commands.values())).astype(float)
        assert ((LIMITS["min"] <= values) & (values <= LIMITS["max"])).all()
        assert (
            abs(values - last) <= LIMITS["slew"] * PERIOD_S
            if tick.mode in CONTROL_MODES
            else values == LIMITS["safe"]
        ).all()
        last = values
        if (loop.ticks + 1) % (steps // 10) == 0:
            memory_mb.append(
                int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6
            )
            size = sum(path.stat().st_size for path in Path(folder).iterdir())
            print(
                f"{loop.ticks + 1:>9} steps  {memory_mb[-1]:.1f} MB resident  {size / 1e6:.1f} MB of record",
                flush=True,
            )
            assert size < 1.15 * RECORD_BYTES
        if loop.ticks + 1 == steps:
            loop.stop()

    rig.at(0, FaultySender(rig, stamp_channel(supervisor.rigfile.sensors["s0"]).name))
    with tempfile.TemporaryDirectory() as folder:
        recorder = Recorder(Path(folder, "soak.mcap"), supervisor, RECORD_BYTES, blocking=True)
        observers = [event_log, recorder, OnTick(check)]
        loop = Loop(rig, supervisor, observers, rig.clock)
        with observing(observers):
            loop.run()
    print({**event_log.summary(), "skipped": loop.skipped, "unrecorded": recorder.lost})
    assert max(memory_mb[1:]) - memory_mb[1] < MAX_GROWTH_MB


if __name__ == "__main__":
    main()
