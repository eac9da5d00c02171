"""Finds a log's time column, and converts it to seconds."""

import logging
import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_data.tables.column_names import normalise_name, unit_of
from shred_data.tables.table import LineNumbers, LogTable
from shred_data.tables.timestamps import SECONDS

NO_TIME_COLUMN = "none"
_WORD = r"(?:(?:elapsed|rel|relative|sim|unix) ?)?time|time ?stamp|date ?time|elapsed|zeit|temps|tiempo|tempo"
_NAMES = [  # best first
    re.compile(rf"(?:{_WORD})(?:[ /]?(?:in )?(?P<unit>{'|'.join(SECONDS)}))?"),
    re.compile(r"t(?:[ /](?P<unit>s|sec|ms|us|μs|ns))?"),
    re.compile(r"(?P<unit>seconds|milliseconds|millis|micros|ms)"),
]
UNSTATED_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9, 86_400.0)  # the units that loggers use without saying so
UNIX_TIMES = (1e9, 4e9)  # the years 2001 to 2096
SERIAL_DATES = ((36_526, 73_050), (730_486, 767_010))  # this century in days, as Excel and MATLAB count them
MAX_TIME = 1e20  # more than a 64-bit clock can count
MAX_STEPS = 1e15  # from the first row to any other. Beyond it, a float64 cannot tell one step from the next

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TimeColumn:
    """The column of a log that holds its time."""

    table: LogTable
    column: int
    unit: str  # "" if none is stated

    @classmethod
    def find(cls, table: LogTable, taken: Collection[int], named: str | None = None) -> "TimeColumn | None":
        """Find the time column by its name, or else by its holding timestamps. None if there is none.

        Args:
            table: The log.
            taken: The columns that are sensors or controls, and so cannot be the time.
            named: The user's `--time`: a column's name, perhaps with a unit, or "none".
        """
        if named == NO_TIME_COLUMN:
            return None
        if named is not None:
            column = table.column(named)
            return cls(table, column, unit_of(named) or table.unit(column) or _unit_in(table.names[column]))
        columns = [column for column in range(len(table.names)) if column not in taken]
        for pattern in _NAMES:
            for column in columns:
                name, unit = table.names[column], table.unit(column)
                if pattern.fullmatch(normalise_name(name)) and (
                    normalise_name(name) != "t" or unit.lower() in ("", *SECONDS)
                ):
                    return cls(table, column, unit or _unit_in(name))
        return next(
            (cls(table, column, "") for column in columns if table.source.has_timestamps(column)), None
        )

    @property
    def name(self) -> str:
        return self.table.names[self.column]

    def is_temperature(self, times: Float64) -> bool:
        """Whether this is a column named T, with no unit, that falls too often to be a time."""
        return self.name == "T" and not self.unit and bool(np.mean(times[1:] <= times[:-1]) > 0.2)

    def seconds(self, times: Float64, lines: LineNumbers, period_s: float | None) -> Float64:
        """Convert the column's values to seconds since the first row.

        `period_s`, if known, helps to settle a unit that is not stated.

        Raises:
            InputError: A row has no time or an absurd one, or the unit is unknown or ambiguous.
        """
        table = self.table
        if (empty := ~np.isfinite(times)).any():
            raise InputError(
                f'{table.label}: {table.row(lines[empty.argmax()])} has no number for "{self.name}", or one '
                "too large. Fill it in, or remove that row."
            )
        check_countable(table, self.name, times, lines)
        if table.source.has_timestamps(self.column):
            return times - float(times[0])
        if self.unit and self.unit.lower() not in SECONDS:
            raise InputError(
                f'{table.label}: "{self.name}" is in "{self.unit}", which is no unit of time known here. '
                f"Make it s, ms, us, ns, min, h or d, "
                f"or give --time {NO_TIME_COLUMN} to take each row as a step."
            )
        unit_s = SECONDS[self.unit.lower()] if self.unit else self._unstated_unit(times, lines, period_s)
        return (times - float(times[0])) * unit_s

    def _unstated_unit(self, times: Float64, lines: LineNumbers, period_s: float | None) -> float:
        """Infer the unit, in seconds: from Unix time, a count of steps or the period. Refuse if in doubt."""
        steps = np.abs(np.diff(times))
        if not steps.any():
            return 1.0
        step = float(np.median(steps[steps > 0]))
        for unit_s in UNSTATED_UNITS_S:
            if UNIX_TIMES[0] < times[0] * unit_s < UNIX_TIMES[1] and unit_s <= 1 and step * unit_s < 3600:
                return unit_s
        integers, name = not (times % 1).any(), f'{self.table.label}: "{self.name}"'
        if integers and step == 1:
            if normalise_name(self.name) != "step" and period_s != 1:
                taken = "a count of steps" if period_s else "seconds"
                log.warning("%s rises by 1, and is taken for %s. If it is not, give its unit.", name, taken)
            return period_s or 1.0
        for unit_s in UNSTATED_UNITS_S:
            if period_s and 0.75 < step * unit_s / period_s < 1.25:
                return unit_s
        serial = step < 0.01 and any(low < times[0] < high for low, high in SERIAL_DATES)
        if not integers and not serial:
            return 1.0
        other, unit = ("days", "d") if serial else ("milliseconds", "ms")
        raise InputError(
            f"{name} rises by {step:g} from {self.table.row(lines[0])} on, which may be seconds or {other}. "
            f'Give its unit, as in --time "{self.name} ({unit})".'
        )


def check_countable(table: LogTable, name: str, times: Float64, lines: LineNumbers) -> None:
    """Refuse finite times that no clock gave: too large, or too far from the rest to count the steps."""
    absurd = np.abs(times) > MAX_TIME
    if not absurd.any() and (steps := np.abs(np.diff(times))).any():
        usual = np.quantile(steps[steps > 0], 0.5, method="lower")
        absurd = np.abs(times - np.median(times)) > MAX_STEPS * usual
    if absurd.any():
        row = absurd.argmax()
        raise InputError(
            f'{table.label}: {table.row(lines[row])} has {times[row]:g} for "{name}", which cannot be a time '
            "of this log. Fix or remove that row."
        )


def _unit_in(name: str) -> str:
    """The unit in a name such as `time_ms`, or ""."""
    return next((match["unit"] or "" for p in _NAMES if (match := p.fullmatch(normalise_name(name)))), "")
