"""Turn the record of a rig that had an incumbent controller into episodes, with that as the expert.

The incumbent's commands are the labels whoever drove, and what the actuators got is kept as `applied`.
"""

import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from shred_common.arrays import Float64
from shred_common.errors import InputError, suggest
from shred_common.periods import same_period
from shred_data.episode import Episode, Field
from shred_data.selection import DataSelection
from shred_data.tables.column_names import INCUMBENT, USED
from shred_data.tables.record_columns import RecordColumns

MAX_HELD_STEPS = 5  # for which a command stands in for later ones that did not arrive
MIN_STEPS = 3
MAX_PERIOD_ERROR = 0.25  # the times are those of real ticks

log = logging.getLogger(__name__)


def incumbent_actuators(columns: RecordColumns) -> list[str]:
    """The actuators for which a record holds an incumbent's commands."""
    names = columns.commands.named_columns.values()
    return [name[: -len(INCUMBENT)] for name in names if name.lower().endswith(INCUMBENT)]


def shared_record_episodes(path: Path, columns: RecordColumns, selection: DataSelection) -> list[Episode]:
    """One episode for each stretch in which the policy had readings, and the incumbent had commands.

    Raises:
        InputError: A control has no incumbent, the period is not the one asked for, or no stretch is left.
    """
    table, commands, sensors = columns.own, columns.commands, selection.sensors
    controls = [name for name in selection.controls if name not in selection.applied.values()]
    actuators = _actuators_of(controls, columns)
    values, lines = table.read(
        [table.column("step"), table.column("time")]
        + [columns.used.column(name + USED) for name in sensors]
        + [commands.column(name + suffix) for suffix in (INCUMBENT, "") for name in actuators]
    )
    steps, times, readings, labels, applied = np.split(
        values, np.cumsum([1, 1, len(sensors), len(controls)]), 1
    )
    labels, period_s = _held(labels), _period_s(table.label, times[:, 0], selection.period)
    applied = np.where(applied.astype(np.float32) == labels.astype(np.float32), labels, applied)
    usable = np.isfinite(np.hstack([readings, labels, applied])).all(axis=1)
    episodes = []
    for rows in _stretches(np.asarray(usable), steps[:, 0]):
        fields, sent = (
            {
                name: Field(1, partial(np.array, each[rows, index, None]))
                for index, name in enumerate(controls)
            }
            for each in (labels, applied)
        )
        fields |= {column: sent[name] for name, column in selection.applied.items() if name in sent}
        label = f"{table.label}, from {table.row(lines[rows.start])}"
        episodes.append(
            Episode(
                path, label, sensors, readings[rows], fields, {}, period_s, {"incumbent": True}, applied=sent
            )
        )
    if not episodes:
        raise InputError(
            f"{table.label}: has no ticks with both the policy's readings and the incumbent's commands. "
            "Record a run in which the incumbent keeps sending them."
        )
    return episodes


def _actuators_of(controls: list[str], columns: RecordColumns) -> list[str]:
    """A record names actuators, and a policy its outputs. With one of each, there is no doubt."""
    actuators = incumbent_actuators(columns)
    if len(actuators) == len(controls) == 1 and not columns.commands.has(controls[0]):
        return actuators
    for name in (names := [name.removesuffix(INCUMBENT) for name in controls]):
        if not columns.commands.has(name + INCUMBENT):
            raise InputError(
                f'{columns.own.label}: has no incumbent for "{name}". {suggest(name, actuators)} '
                "Name the actuators with --controls, in the order of the policy's commands."
            )
    return names


def _period_s(label: str, times_s: Float64, asked_s: float | None) -> float | None:
    intervals_s = np.diff(times_s[np.isfinite(times_s)])
    if not len(intervals_s) or (found_s := float(np.median(intervals_s))) <= 0:
        return asked_s
    if asked_s and abs(found_s / asked_s - 1) > MAX_PERIOD_ERROR:
        raise InputError(
            f"{label}: has a tick every {found_s:.3g} s, and a record is not resampled to {asked_s:g} s. "
            "Use a record of a policy with that period."
        )
    rounded_s = float(f"{found_s:.2g}")
    return asked_s or (rounded_s if same_period(rounded_s, found_s) else found_s)


def _held(values: Float64) -> Float64:
    rows = np.arange(len(values))[:, None]
    last = np.maximum.accumulate(np.where(np.isfinite(values), rows, 0))
    return np.where(rows - last <= MAX_HELD_STEPS, np.take_along_axis(values, last, axis=0), np.nan)


def _stretches(usable: np.typing.NDArray[np.bool_], steps: Float64) -> Iterator[slice]:
    """The unbroken runs of usable rows. A record under a daily limit leaves steps out."""
    continues = usable[1:] & usable[:-1] & (np.diff(steps) == 1)
    starts = np.flatnonzero(usable & ~np.append(False, continues))
    stops = np.flatnonzero(usable & ~np.append(continues, False)) + 1
    return (
        slice(start, stop) for start, stop in zip(starts, stops, strict=True) if stop - start >= MIN_STEPS
    )
