"""Logged readings through the same supervisor as a live run, beside the commands that were sent then."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from shred_bridge.config.model import RigFile
from shred_common.arrays import Float32
from shred_common.atomic import new_file
from shred_common.errors import InputError
from shred_common.metrics import ErrorNorms
from shred_data.load import open_table
from shred_data.tables.segments import Segment, read_segments
from shred_data.tables.table import LogTable, is_record
from shred_runtime.bundle.manifest import Manifest
from shred_runtime.control.supervisor import Supervisor, TickInput
from shred_runtime.observers.event_log import EventLog
from shred_runtime.records.csv import CsvWriter, Entry, Log, read_record
from shred_runtime.records.recorder import writer_for

MCAP_MAGIC = b"\x89MCAP"
MAX_EMPTY_STEPS = 1_000_000

log = logging.getLogger(__name__)


@dataclass
class Difference:
    """Of one actuator's commands, from those in the record."""

    largest: float = 0.0
    step: int | None = None  # at which it is largest
    errors: ErrorNorms = field(default_factory=ErrorNorms)

    def add(self, step: int, recorded: Float32, replayed: Float32) -> None:
        self.errors.add(recorded, replayed)
        if (gap := float(np.abs(replayed.astype(np.float64) - recorded).max())) > self.largest:
            self.largest, self.step = gap, step

    def to_json(self) -> dict[str, Any]:
        return {"largest": self.largest, "step": self.step, "relative_l2": self.errors.relative_l2}


def read_log(
    path: Path,
    manifest: Manifest,
    rigfile: RigFile | None = None,
    time: str | None = None,
) -> Log:
    """A rig file that is given takes the place of the record's own. time: see `Clock.find`."""
    if _is_mcap(path):
        from shred_runtime.records.mcap import read_mcap

        logged = read_mcap(path, manifest)
    elif is_record(table := open_table(path, manifest.sensors), manifest.sensors):
        actuators = rigfile.actuators if rigfile else [output.name for output in manifest.controls]
        logged = read_record(table, manifest, actuators)
    else:
        logged = Log(_entries(_readings(table, manifest, time), manifest))
    return replace(logged, rigfile=rigfile or logged.rigfile)


def replay(
    supervisor: Supervisor, source: Path, logged: Log, out: Path
) -> tuple[EventLog, dict[str, Difference]]:
    """Write the record that these readings would have made."""
    event_log, differences, expected = EventLog(supervisor), dict[str, Difference](), 0
    with new_file(out) as scratch, scratch.open("wb") as file:
        writer = (
            writer_for(out, supervisor)(file)
            if out.suffix.lower() == ".mcap"
            else CsvWriter(file, supervisor)
        )
        for step, given, recorded in logged.entries:
            if step > expected:
                message = (
                    "%s: lacks the ticks from %d to %d, so the commands that follow may differ for a time."
                )
                log.warning(message, source, expected, step - 1)
            tick, expected = supervisor.step(given), step + 1
            writer.add(step, tick)
            event_log(tick)
            for name, command in tick.commands.items():
                if (
                    name in recorded
                    and recorded[name].shape == command.shape
                    and np.isfinite(recorded[name]).all()
                ):
                    differences.setdefault(name, Difference()).add(step, recorded[name], command)
        if not event_log.modes:
            raise InputError(f"{source}: holds no whole tick. Record for longer than a second.")
        writer.finish()
    return event_log, differences


def _is_mcap(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(MCAP_MAGIC)) == MCAP_MAGIC or path.suffix.lower() == ".mcap"
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def _readings(table: LogTable, manifest: Manifest, time: str | None) -> Segment:
    sensors = [table.column(name) for name in manifest.sensors]
    episode, *others = read_segments(table, sensors, [], manifest.period_s, time).episodes
    if others:
        raise InputError(
            f"{table.label}: another episode begins at {table.row(others[0].lines[0])}, and a replay is of "
            "one. Put each in a file of its own."
        )
    if (gaps := np.diff(episode.numbers)).sum() - len(gaps) > MAX_EMPTY_STEPS:
        raise InputError(
            f"{table.label}: has no row for over {MAX_EMPTY_STEPS:,} steps, with the longest gap before "
            f"{table.row(episode.lines[gaps.argmax() + 1])}. Split the file there, or check its time's unit."
        )
    return episode


def _entries(episode: Segment, manifest: Manifest) -> Iterator[Entry]:
    """A step with no row is one at which every reading was lost."""
    rows, lost = iter(episode.readings), [math.nan] * len(manifest.sensors)
    present = np.zeros(episode.numbers[-1] + 1, bool)
    present[episode.numbers] = True
    for step, here in enumerate(present):
        reading = next(rows).tolist() if here else lost.copy()
        yield Entry(step, TickInput(round(step * manifest.period_s, 6), reading), {})
