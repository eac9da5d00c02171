"""Runs logged readings through a supervisor again, and compares its commands with the recorded ones."""

import logging
import time
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, TypedDict

import numpy as np

from shred_common.arrays import Float32
from shred_common.atomic import new_file
from shred_common.errors import InputError
from shred_common.metrics import ErrorNorms
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.handover import supervise
from shred_runtime.control.supervisor import Supervisor
from shred_runtime.inference.engine_selection import load_verified_runner, suits_c
from shred_runtime.inference.engines import C, engines_for
from shred_runtime.observers.base import TickReport
from shred_runtime.observers.disagreement import DisagreementMeter
from shred_runtime.observers.event_log import EventLog
from shred_runtime.observers.mismatch import MismatchMonitor
from shred_runtime.records.base import RecordWriter
from shred_runtime.records.csv import CsvWriter
from shred_runtime.records.reader import ReplayInput
from shred_runtime.results import Disagreement, EventCounts

log = logging.getLogger(__name__)


class Difference(TypedDict):
    """How one actuator's replayed commands differ from the recorded ones."""

    largest: float  # in the actuator's units
    step: int | None  # at which it is largest. None if there is no difference
    relative_l2: float


class ReplayResult(EventCounts):
    """The totals of a replay, as `shred-edge replay --json` prints them."""

    steps: int
    differences: dict[str, Difference]  # for each actuator whose commands the input holds
    disagreement: dict[str, Disagreement]  # of the policy with an incumbent, by actuator
    warnings_s: list[float]  # when each warning that the rig had changed began


def supervisor_for(bundle: Bundle, logged: ReplayInput, precision: str, engine: str) -> Supervisor:
    """A supervisor with the recorded run's settings. "auto" takes its precision, if that can run here.

    Engines round differently, so it takes C only for a run that did. A CSV record does not name its engine,
    and counts as C's unless another repeats its first commands exactly. A plain log gets what `run` takes.
    """
    may_compile = logged.engine == C or not (logged.engine or logged.opening)
    supervisor = _supervisor(bundle, logged, precision, engine, may_compile)
    if not logged.opening or engine != "auto" or not suits_c(bundle):
        return supervisor
    is_exact = all(
        np.array_equal(command, recorded.get(name, command))
        for _, inputs, recorded in logged.opening
        for name, command in supervisor.step(inputs).commands.items()
    )
    return _supervisor(bundle, logged, precision, engine, may_compile=not is_exact)


def _supervisor(
    bundle: Bundle, logged: ReplayInput, precision: str, engine: str, may_compile: bool
) -> Supervisor:
    if precision == "auto" and (
        engines_for(engine, logged.precision) or (may_compile and engine == "auto" and suits_c(bundle))
    ):
        precision = logged.precision
    runner = load_verified_runner(bundle, precision, engine, may_compile)
    if logged.counts_scattered_loss:
        return supervise(runner, logged.rigfile, logged.shadow)
    supervisor = Supervisor(runner, logged.rigfile)
    supervisor.budget.ignore_scattered_loss()
    return supervisor


def replay(supervisor: Supervisor, source: Path, logged: ReplayInput, out: Path) -> ReplayResult:
    """Write the record that these readings would have made: as MCAP if `out` ends in .mcap, or else as CSV.

    Raises:
        InputError: `source`, from which `logged` was read, holds no tick.
    """
    event_log, disagreement = EventLog(supervisor), DisagreementMeter(supervisor)
    mismatch = [MismatchMonitor(supervisor)] if supervisor.manifest.mismatch else []
    comparisons: defaultdict[str, _Comparison] = defaultdict(_Comparison)
    steps = next_step = 0
    with new_file(out) as scratch, scratch.open("wb") as file:
        writer = _writer(file, out, supervisor, logged)
        for step, inputs, recorded in logged.steps:
            if step > next_step:
                _warn_of_gap(source, next_step, step - 1)
            tick = supervisor.step(inputs)
            writer.add(step, tick)
            for observer in event_log, disagreement, *mismatch:
                observer.on_tick(TickReport(step, tick))
            for name, command in tick.commands.items():
                sent = recorded.get(name)
                if sent is not None and sent.shape == command.shape and np.isfinite(sent).all():
                    comparisons[name].add(step, sent, command)
            steps, next_step = steps + 1, step + 1
        if not steps:
            raise InputError(f"{source}: holds no whole tick. Record for longer than a second.")
        writer.finish()
    differences = {name: comparison.result() for name, comparison in comparisons.items()}
    return {
        "steps": steps,
        **event_log.summary(),
        "differences": differences,
        "disagreement": disagreement.summary(),
        "warnings_s": [time_s for each in mismatch for time_s in each.onsets_s],
    }


def _writer(file: BinaryIO, out: Path, supervisor: Supervisor, logged: ReplayInput) -> RecordWriter:
    """A writer in the format of `out`. An MCAP copy keeps the date of the record that it is made from."""
    if out.suffix.lower() != ".mcap":
        return CsvWriter(file, supervisor)
    from shred_runtime.records.mcap import McapWriter  # the mcap package is optional

    return McapWriter(file, supervisor, time.time_ns() if logged.start_ns is None else logged.start_ns)


@dataclass
class _Comparison:
    """Accumulates one actuator's `Difference`."""

    largest: float = 0.0
    step: int | None = None
    errors: ErrorNorms = field(default_factory=ErrorNorms)

    def add(self, step: int, recorded: Float32, replayed: Float32) -> None:
        self.errors.add(recorded, replayed)
        gap = float(np.abs(replayed.astype(np.float64) - recorded).max())
        if gap > self.largest:
            self.largest, self.step = gap, step

    def result(self) -> Difference:
        return {"largest": self.largest, "step": self.step, "relative_l2": self.errors.relative_l2}


def _warn_of_gap(source: Path, first: int, last: int) -> None:
    message = "%s: lacks the ticks from %d to %d, so the commands that follow may differ for a time."
    log.warning(message, source, first, last)
