"""Opens a record of either format: whole, for the monitor, or as the input of a replay.

A replay also accepts a plain log of readings, from any logger.
"""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shred_bridge.config.model import RigFile
from shred_common.arrays import Float32
from shred_common.errors import InputError
from shred_common.periods import same_period
from shred_data.load import open_table
from shred_data.tables.record_columns import RecordColumns
from shred_data.tables.segments import Segment, read_segments
from shred_data.tables.table import LogTable
from shred_runtime.bundle.manifest import Manifest
from shred_runtime.control.supervisor import TickInput
from shred_runtime.records.base import Record, is_csv
from shred_runtime.records.csv import CsvRecord, recorded_actuators, recorded_sensors

MCAP_MAGIC = b"\x89MCAP"
MAX_EMPTY_STEPS = 1_000_000
OPENING_STEPS = 2000

log = logging.getLogger(__name__)


class ReplayStep(NamedTuple):
    """One tick's input, and the commands to compare with."""

    step: int
    input: TickInput
    commands: Mapping[str, Float32]  # empty for a plain log


@dataclass(frozen=True)
class ReplayInput:
    """The steps to replay, with the settings under which they ran where those are known."""

    steps: Iterable[ReplayStep]
    rigfile: RigFile | None = None
    precision: str = "auto"
    start_ns: int | None = None  # the wall time of the first tick
    counts_scattered_loss: bool = True  # False for a record from before that spent the blind budget
    shadow: bool = False  # the run began in shadow
    engine: str = ""  # "": the input does not say
    opening: Sequence[ReplayStep] = ()  # of a CSV record: its first steps, from which the engine can be told


def open_record(path: Path) -> Record:
    """Open a record with all of its own sensors and actuators.

    Raises:
        InputError: The file cannot be read, or is not a record.
    """
    if not is_csv(path):
        from shred_runtime.records.mcap import McapRecord  # the mcap package is optional

        return McapRecord(path)
    columns = RecordColumns.of(open_table(path))
    if not columns or not (sensors := recorded_sensors(columns)):
        raise InputError(
            f"{path}: is not a record, which has the columns step, time, mode and NAME.used. "
            "Name one from `run --record`, or make one of a log with `replay`."
        )
    record = CsvRecord(columns, sensors, recorded_actuators(columns, sensors))
    if not record.count():
        raise InputError(f"{path}: has no row with a step and a time. Name a record from `run --record`.")
    return record


def read_replay_input(
    path: Path, manifest: Manifest, rigfile: RigFile | None = None, time: str | None = None
) -> ReplayInput:
    """Read the readings of a bundle's sensors from a record or a plain log.

    Args:
        path: The file.
        manifest: The bundle's, which gives the sensors and the period.
        rigfile: Takes the place of the settings that an MCAP record holds.
        time: A plain log's time column, as for `read_segments`.

    Raises:
        InputError: The file cannot be read, lacks a sensor, or is an MCAP record of another period.
    """
    if _is_mcap(path):
        return _from_mcap(path, manifest, rigfile)
    table = open_table(path, manifest.sensors)
    if (columns := RecordColumns.of(table)) and columns.has_sensors(manifest.sensors):
        return _from_csv_record(columns, manifest, rigfile)
    return ReplayInput(_log_steps(_only_segment(table, manifest, time), manifest), rigfile)


def _is_mcap(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(MCAP_MAGIC)) == MCAP_MAGIC or path.suffix.lower() == ".mcap"
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def _from_mcap(path: Path, manifest: Manifest, rigfile: RigFile | None) -> ReplayInput:
    from shred_runtime.records.mcap import McapRecord  # the mcap package is optional

    record = McapRecord(path, manifest.sensors)
    if not same_period(record.period_s, manifest.period_s):
        raise InputError(
            f"{path}: has a period of {record.period_s:g} s, and the bundle's is "
            f"{manifest.period_s:g} s. Replay it with a bundle of the same period."
        )
    rigfile, precision = rigfile or record.rigfile(), record.origin["precision"]
    return ReplayInput(
        _recorded_steps(record),
        rigfile,
        precision,
        record.start_ns,
        record.counts_scattered_loss,
        record.shadow,
        record.origin["engine"],
    )


def _from_csv_record(columns: RecordColumns, manifest: Manifest, rigfile: RigFile | None) -> ReplayInput:
    actuators = rigfile.actuators if rigfile else [output.name for output in manifest.controls]
    record = CsvRecord(columns, manifest.sensors, [name for name in actuators if columns.commands.has(name)])
    if record.shares_rig and not rigfile:
        log.warning("%s: the policy shared the rig. Without --rig, it drives every step.", columns.own.label)
    steps = _recorded_steps(record)
    # Looser than `same_period`: these are the times of real ticks, and the median of a few may be far off.
    if record.count() > 1 and not 0.5 < record.period_s / manifest.period_s < 1.5:
        message = "%s: its rows are not %g s apart. Each counts as one step."
        log.warning(message, columns.own.label, manifest.period_s)
        steps = (
            step._replace(input=step.input._replace(time_s=row * manifest.period_s))
            for row, step in enumerate(steps)
        )
    opening = list(islice(steps, OPENING_STEPS))
    return ReplayInput(
        chain(opening, steps),
        rigfile,
        counts_scattered_loss=record.counts_scattered_loss,
        shadow=record.shadow,
        opening=opening,
    )


def _recorded_steps(record: Record) -> Iterator[ReplayStep]:
    return (ReplayStep(tick.step, tick.input, tick.commands) for tick in record.ticks())


def _only_segment(table: LogTable, manifest: Manifest, time: str | None) -> Segment:
    sensors = [table.column(name) for name in manifest.sensors]
    episode, *others = read_segments(table, sensors, [], manifest.period_s, time).episodes
    if others:
        raise InputError(
            f"{table.label}: another episode begins at {table.row(others[0].lines[0])}, and a replay is of "
            "one. Put each in a file of its own."
        )
    gaps = np.diff(episode.numbers)
    if gaps.sum() - len(gaps) > MAX_EMPTY_STEPS:
        raise InputError(
            f"{table.label}: has no row for over {MAX_EMPTY_STEPS:,} steps, with the longest gap before "
            f"{table.row(episode.lines[gaps.argmax() + 1])}. Split the file there, or check its time's unit."
        )
    return episode


def _log_steps(episode: Segment, manifest: Manifest) -> Iterator[ReplayStep]:
    """Every step of a plain log. One that has no row is a step at which every reading was lost."""
    rows, lost = iter(episode.readings), [math.nan] * len(manifest.sensors)
    has_row = np.zeros(episode.numbers[-1] + 1, bool)
    has_row[episode.numbers] = True
    for step, present in enumerate(has_row):
        reading = next(rows).tolist() if present else lost.copy()
        yield ReplayStep(step, TickInput(round(step * manifest.period_s, 6), reading), {})
