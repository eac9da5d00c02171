"""Turns a record into the telemetry that its run would have sent, so that the page can show either."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import cast

from shred_common.errors import InputError
from shred_edge.monitor.store import RunStore
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.sensor_validation import Verdict
from shred_runtime.control.supervisor import Supervisor, Tick
from shred_runtime.records.base import RecordedTick
from shred_runtime.records.reader import ReplayStep, open_record, read_replay_input
from shred_runtime.records.replay import supervisor_for
from shred_runtime.telemetry.messages import TelemetryEncoder, TimedTick, encode

# What the browser is sent. A longer record is thinned out, with several ticks to a row.
MAX_ROWS, MAX_NUMBERS = 20_000, 2_000_000
# The verdict, known only to the page, on a reading that a record calls rejected without saying why.
REJECTED = cast(Verdict, "rejected")


def load_record(path: Path, bundle: Bundle | None) -> RunStore:
    """A store that holds this record as its only run.

    A record holds no estimates. Given the bundle that ran, its readings are replayed to compute them.

    Raises:
        InputError: The file is not a record, holds no tick, or does not fit the bundle.
    """
    record = open_record(path)
    count = record.count()
    if not count:
        raise InputError(f"{path}: holds no whole tick. Record for longer than a second.")
    # In shadow, an actuator may have no command for a while.
    sample = islice(record.ticks(), count if record.shares_rig else 1)
    widths = {
        name: values.size for tick in sample for name, values in {**tick.commands, **tick.policy}.items()
    }
    # A record that is still being written is shown as far as it went when it was counted.
    ticks, runner = _with_intervals(path, record.sensors, islice(record.ticks(), count)), None
    if bundle:
        logged = read_replay_input(path, bundle.manifest)
        supervisor = supervisor_for(bundle, logged, "auto", "auto")
        ticks, runner = _with_replay(ticks, record.sensors, supervisor, logged.steps), supervisor.runner

    encoder = TelemetryEncoder(record.sensors, widths, runner, record.shares_rig)
    ticks_per_row = encoder.ticks_per_row(count, MAX_ROWS, MAX_NUMBERS)
    rows = []
    while group := list(islice(ticks, ticks_per_row)):
        rows.append(encoder.row(group))
    about = encoder.about(**record.origin, period_s=record.period_s)
    counts = {"ticks": count, "filled": encoder.filled, "rejected": encoder.rejected}
    runs = RunStore(path.name)
    runs.add_record(encode(about), encode({"format": encoder.format, **counts, "rows": rows}))
    return runs


def _with_intervals(path: Path, sensors: Sequence[str], ticks: Iterable[RecordedTick]) -> Iterator[TimedTick]:
    previous_s = math.nan
    for recorded in ticks:
        if recorded.mode is None:
            raise InputError(
                f"{path}: step {recorded.step} has no mode, such as live. Fix or remove its row."
            )
        verdicts = _verdicts(recorded, sensors)
        tick = Tick(
            recorded.input, recorded.mode, verdicts, recorded.used, recorded.commands, recorded.reason
        )
        tick = tick._replace(policy=recorded.policy, incumbent=recorded.input.incumbent)
        yield TimedTick(recorded.step, tick, latent=None, interval_s=tick.input.time_s - previous_s)
        previous_s = tick.input.time_s


def _verdicts(recorded: RecordedTick, sensors: Sequence[str]) -> list[Verdict]:
    return [
        recorded.rejected_as.get(name, REJECTED) if rejected else "good" if math.isfinite(x) else "missing"
        for name, x, rejected in zip(sensors, recorded.input.reading, recorded.rejected, strict=True)
    ]


def _with_replay(
    ticks: Iterable[TimedTick], sensors: Sequence[str], supervisor: Supervisor, steps: Iterable[ReplayStep]
) -> Iterator[TimedTick]:
    """Add what the record lacks from its replay, where the two agree: the latent state, and the reasons."""
    for timed, step in zip(ticks, steps, strict=False):
        tick, replayed = timed.tick, supervisor.act(step.input)
        latent = supervisor.advance()
        again = dict(zip(supervisor.manifest.sensors, replayed.verdicts, strict=True))
        verdicts = [
            again[name] if verdict == REJECTED and again.get(name) in ("spike", "stuck") else verdict
            for name, verdict in zip(sensors, tick.verdicts, strict=True)
        ]
        tick = tick._replace(verdicts=verdicts)
        # Without the rig's settings, the replay may have gone safe for a reason that the run did not have.
        if tick.mode == replayed.mode and supervisor.rigfile:
            tick = tick._replace(reason=tick.reason or replayed.reason)
        latent = latent.copy() if latent is not None and math.isfinite(tick.used[0]) else None
        yield timed._replace(tick=tick, latent=latent)
