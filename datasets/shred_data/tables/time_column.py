"""Finds a log's time column, and converts it to seconds."""

import logging
import math
import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_data.tables.column_names import normalise_name, unit_of
from shred_data.tables.numbers import is_number, read_number
from shred_data.tables.resample import Flags
from shred_data.tables.table import LineNumbers, LogTable
from shred_data.tables.timestamps import SECONDS

NO_TIME_COLUMN = "none"
_WORD = r"(?:(?:elapsed|rel|relative|sim|unix) ?)?time|time ?stamp|date ?time|elapsed|zeit|temps|tiempo|tempo"
_NAMES = [  # best first
    re.compile(rf"(?:{_WORD})(?:[ /]?(?:in )?(?P<unit>{'|'.join(SECONDS)}))?"),
    re.compile(r"t(?:[ /](?P<unit>s|sec|ms|us|μs|ns))?"),
    re.compile(r"(?P<unit>seconds|milliseconds|millis|micros|ms)"),
]
# From Simulink, LabVIEW, and Rohde & Schwarz, with their units. They are exact: "Tout" is a temperature.
_EXACT_NAMES = {"tout": "", "X_Value": "", "in s": "s"}
UNSTATED_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9, 86_400.0)  # the units that loggers use without saying so
OFFERED_UNITS = ("s", "ms", "us", "ns")
TYPICAL_PERIOD_S = 0.03  # the units on offer are ordered by how near to this they put the rows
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
    def find(
        cls, table: LogTable, taken: Collection[int], named: str | None = None, period_s: float | None = None
    ) -> "TimeColumn | None":
        """Find the time column by its format or its name, or else by what it holds. None if there is none.

        Args:
            table: The log.
            taken: The columns that are sensors or controls, and so cannot be the time.
            named: The user's `--time`: a column's name, perhaps with a unit, or "none".
            period_s: The controller's period, if it is known.

        Raises:
            InputError: A column that has no such name may be the time, which would change the steps.
        """
        if named == NO_TIME_COLUMN:
            return None
        if named is not None:
            column = table.column(named)
            return cls(table, column, unit_of(named) or table.unit(column) or _unit_in(table.names[column]))
        return cls.by_name(table, taken) or cls._unnamed(table, taken, period_s)

    @classmethod
    def by_name(cls, table: LogTable, taken: Collection[int]) -> "TimeColumn | None":
        """The column that the format or its name says is the time, or else one that holds timestamps."""
        columns = [column for column in range(len(table.names)) if column not in taken]
        if (stated := table.source.header.time) is not None and stated in columns:
            return cls(table, stated, table.unit(stated))
        for pattern in _NAMES:
            for column in columns:
                name, unit = table.names[column], table.unit(column)
                if pattern.fullmatch(normalise_name(name)) and (
                    normalise_name(name) != "t" or unit.lower() in ("", *SECONDS)
                ):
                    return cls(table, column, unit or _unit_in(name))
        for column in columns:
            if table.names[column] in _EXACT_NAMES and table.source.first_cells(column):
                return cls(table, column, table.unit(column) or _EXACT_NAMES[table.names[column]])
        return next(
            (cls(table, column, "") for column in columns if table.source.has_timestamps(column)), None
        )

    @classmethod
    def _unnamed(cls, table: LogTable, taken: Collection[int], period_s: float | None) -> "TimeColumn | None":
        """A first column that rises evenly, if its unit or the period shows it to be the time.

        The second counts as the first after one that numbers the rows.
        """
        for column in range(min(2, len(table.names))):
            cells = [] if column in taken else table.source.first_cells(column)
            if len(cells) < 4 or not all(map(is_number, cells)):
                return None
            step, unit = _even_step(np.array([read_number(cell) for cell in cells])), table.unit(column)
            if not step or unit.lower() not in ("", *SECONDS):
                return None
            if unit:
                return cls(table, column, unit)
            if step != 1 and _rises_throughout(table, column, taken):
                if _unit_matching(step, period_s):
                    return cls(table, column, "")
                name = table.names[column]
                raise InputError(
                    f'{table.label}: "{name}" rises by {step:g} in each row, so it may be the time. If so, '
                    f"give {_unit_choices(name, step)}. If not, give --time {NO_TIME_COLUMN} and --period."
                )
        return None

    @property
    def name(self) -> str:
        return self.table.names[self.column]

    def is_temperature(self, times: Float64) -> bool:
        """Whether this is a column named T, with no unit, that falls too often to be a time."""
        return self.name == "T" and not self.unit and bool(np.mean(times[1:] <= times[:-1]) > 0.2)

    def seconds(
        self, times: Float64, lines: LineNumbers, period_s: float | None, pacing: Flags | None
    ) -> Float64:
        """Convert the column's values to seconds since the first row.

        `period_s`, if known, helps to settle a unit that is not stated. It is compared with the time
        between the `pacing` rows, or between all rows if that is None.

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
        paced = times if pacing is None else times[pacing]
        unit_s = SECONDS[self.unit.lower()] if self.unit else self._unstated_unit(paced, lines, period_s)
        return (times - float(times[0])) * unit_s

    def _unstated_unit(self, times: Float64, lines: LineNumbers, period_s: float | None) -> float:
        """Infer the unit, in seconds: from Unix time, a count of steps or the period. Refuse if in doubt."""
        steps = np.abs(np.diff(times))
        if not steps.any():
            return 1.0
        step = float(np.median(steps[steps > 0]))
        for unit_s in UNSTATED_UNITS_S:
            # Half an hour after boot, a count of microseconds looks like Unix time with minutes between rows.
            usual = step * unit_s < 200 or (step * unit_s < 3600 and round(step * unit_s) % 60 == 0)
            if UNIX_TIMES[0] < times[0] * unit_s < UNIX_TIMES[1] and unit_s <= 1 and usual:
                return unit_s
        integers, name = not (times % 1).any(), f'{self.table.label}: "{self.name}"'
        if integers and step == 1:
            if self.column == self.table.source.header.time and period_s and period_s >= 1:
                return 1.0
            if normalise_name(self.name) != "step" and period_s != 1:
                taken = "a count of steps" if period_s else "seconds"
                log.warning("%s rises by 1, and is taken for %s. If it is not, give its unit.", name, taken)
            return period_s or 1.0
        if matching := _unit_matching(step, period_s):
            return matching
        serial = step < 0.01 and any(low < times[0] < high for low, high in SERIAL_DATES)
        if not integers and not serial:
            return 1.0
        others = "days" if serial else "milliseconds, or microseconds or nanoseconds"
        choices = _unit_choices(self.name, step, ("s", "d") if serial else OFFERED_UNITS)
        raise InputError(
            f"{name} rises by {step:g} from {self.table.row(lines[0])} on, which may be seconds or {others}. "
            f"Give its unit: {choices}."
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


def _even_step(values: Float64) -> float | None:
    """The amount by which nearly every value exceeds the one before, or None if there is no such amount."""
    steps = np.diff(values)
    step = float(np.median(steps))
    return step if step > 0 and np.mean(abs(steps / step - 1) < 0.5) >= 0.9 else None


def _rises_throughout(table: LogTable, column: int, beside: Collection[int]) -> bool:
    """Whether the column rises evenly in all the rows of these others, unlike a ramp or a mesh's points."""
    try:
        values, _ = table.read([column, *beside])
    except InputError:
        return False
    return bool(_even_step(values[np.isfinite(values[:, 0]), 0]))


def _unit_matching(step: float, period_s: float | None) -> float | None:
    """The unit, in seconds, in which this step is about one period."""
    return next(
        (unit for unit in UNSTATED_UNITS_S if period_s and 0.75 < step * unit / period_s < 1.25), None
    )


def _unit_choices(name: str, step: float, units: Collection[str] = OFFERED_UNITS) -> str:
    """The `--time` option for each unit, with the time between rows that follows from it."""
    first, *others = sorted(units, key=lambda unit: abs(math.log(step * SECONDS[unit] / TYPICAL_PERIOD_S)))
    rest = ", ".join(f'"{name} ({unit})" for {step * SECONDS[unit]:.4g} s' for unit in others)
    return f'--time "{name} ({first})" for rows {step * SECONDS[first]:.4g} s apart, or else {rest}'


def _unit_in(name: str) -> str:
    """The unit in a name such as `time_ms`, or ""."""
    return next((match["unit"] or "" for p in _NAMES if (match := p.fullmatch(normalise_name(name)))), "")
