"""The CSV record: one row a tick. `docs/reference/records.md` describes the columns.

Unlike MCAP, it leaves out late readings and the rig's settings.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, chain, pairwise
from typing import TYPE_CHECKING, BinaryIO, get_args

import numpy as np

from shred_bridge.channels import ActuatorFault
from shred_common.arrays import Float32, Float64
from shred_common.errors import InputError
from shred_common.operator_requests import parse_request
from shred_data.tables.column_names import INCUMBENT, OWN_COLUMNS, POLICY, USED, header_line
from shred_runtime.control.supervisor import Mode, Supervisor, Tick, TickInput
from shred_runtime.records.base import RecordedTick

if TYPE_CHECKING:  # `run` only writes, and starts sooner without the reader of tables
    from shred_data.tables.record_columns import RecordColumns
    from shred_data.tables.table import LogTable

LINK = ".link"  # ends the name of the column that holds an actuator's fault, or "ok"
REQUEST = "mode.request"  # the column of an operator's requests, on a rig with an incumbent or a trip
MAX_STEP, MAX_TIME_S = 1e15, 4e9  # both count from 0 at start-up
FAULTS: dict[str, ActuatorFault] = {fault: fault for fault in get_args(ActuatorFault)}
MODES: dict[str, Mode] = {mode: mode for mode in get_args(Mode)}


class CsvWriter:
    """A `RecordWriter` of CSV. Readings and commands keep enough digits to replay exactly."""

    def __init__(self, file: BinaryIO, supervisor: Supervisor) -> None:
        self._file = file
        names = [*OWN_COLUMNS]
        for name in supervisor.manifest.sensors:
            names += [name, name + USED]
        rigfile, self._widths = supervisor.rigfile, supervisor.actuators.widths
        self._shared, self._incumbents = supervisor.shares_rig, list(rigfile.incumbents) if rigfile else []
        self._has_requests = self._shared or bool(rigfile and rigfile.safety.trips)
        names += self._command_names("")
        names += [name + LINK for name in self._widths]
        names += self._command_names(POLICY) if self._shared else []
        names += [name + INCUMBENT for name in self._incumbents]
        names += [REQUEST] if self._has_requests else []
        file.write(header_line(names))

    def add(self, step: int, tick: Tick) -> None:
        cells = [str(step), f"{tick.input.time_s:.6f}", tick.mode]
        for pair in zip(tick.input.reading, tick.used.tolist(), strict=True):
            cells += [repr(value) if math.isfinite(value) else "" for value in pair]
        cells += self._command_cells(tick.commands)
        cells += [tick.input.faults.get(name, "ok") for name in self._widths]
        cells += self._command_cells(tick.policy) if self._shared else []
        cells += [str(tick.input.incumbent.get(name, "")) for name in self._incumbents]
        cells += ["resume" if tick.input.resume else tick.input.request] if self._has_requests else []
        self._file.write(f"{','.join(cells)}\n".encode())

    def flush(self) -> None:
        self._file.flush()

    def finish(self) -> None:
        self.flush()

    def _command_names(self, suffix: str) -> list[str]:
        return [
            name + suffix if width == 1 else f"{name}{suffix}[{index}]"
            for name, width in self._widths.items()
            for index in range(width)
        ]

    def _command_cells(self, commands: Mapping[str, Float32]) -> list[str]:
        cells = []
        for name, width in self._widths.items():
            cells += (
                [f"{value:.9g}" for value in commands[name].tolist()] if name in commands else [""] * width
            )
        return cells


class CsvRecord:
    """A `Record` read from a table, so that one that has been through a spreadsheet still opens.

    Only the columns of `sensors` and `actuators` are read, besides the step, the time and the mode.

    Raises:
        InputError: A column is missing, or a row has no usable step or time.
    """

    def __init__(self, columns: "RecordColumns", sensors: Sequence[str], actuators: Sequence[str]) -> None:
        table = columns.own
        self.sensors, self._actuators = list(sensors), actuators
        self.origin: dict[str, str] = {}
        self._policies = [name for name in actuators if columns.commands.has(name + POLICY)]
        self._incumbents = [name for name in actuators if columns.commands.has(name + INCUMBENT)]
        commands = [
            *actuators,
            *(n + POLICY for n in self._policies),
            *(n + INCUMBENT for n in self._incumbents),
        ]
        groups = [*_fixed_columns(columns, sensors), *map(columns.commands.field, commands)]
        self._spans = [slice(*ends) for ends in pairwise(accumulate(map(len, groups), initial=0))]
        values, lines = table.read(list(chain(*groups)))
        filled = ~np.isnan(values).all(axis=1)
        self._values, lines = values[filled], lines[filled]
        steps_and_times = self._values[:, :2]
        undated = ~((steps_and_times >= 0) & (steps_and_times < [MAX_STEP, MAX_TIME_S])).all(axis=1)
        if undated.any():
            row = table.row(lines[undated.argmax()])
            raise InputError(
                f"{table.label}: {row} has no step or no time, or one that no run can have. Fix or remove it."
            )
        modes = table.texts(table.column("mode"))
        self._modes = [MODES.get(modes.get(line, "")) for line in lines.tolist()]
        self._faults = _faults(columns.commands, actuators, lines.tolist())
        self._requests = _requests(columns.commands, lines.tolist())
        self.shares_rig, self.shadow = bool(self._policies), self._requests[:1] == ["shadow"]
        # The columns of actuators' faults came with the release that first counted it.
        self.counts_scattered_loss = any(columns.commands.has(name + LINK) for name in actuators)
        times_s = self._values[:, 1]
        self.period_s = float(np.median(np.diff(times_s))) if len(times_s) > 1 else 1.0

    def count(self) -> int:
        return len(self._values)

    def ticks(self) -> Iterator[RecordedTick]:
        rows = zip(self._values, self._modes, self._faults, self._requests, strict=True)
        for row, mode, faults, request in rows:
            (step, time_s), reading, used, *rest = (row[span] for span in self._spans)
            groups = iter(rest)
            sent, policy, incumbent = (
                _filled(names, groups) for names in (self._actuators, self._policies, self._incumbents)
            )
            resume = request == "resume"
            arrived = {name: values.item() for name, values in incumbent.items()}
            yield RecordedTick(
                step=int(step),
                input=TickInput(
                    float(time_s), reading.tolist(), (), resume, faults, arrived, "" if resume else request
                ),
                mode=mode,
                used=used,
                rejected=(np.abs(used - reading) > 0).tolist(),  # False where either is missing
                commands={name: values.astype(np.float32) for name, values in sent.items()},
                policy={name: values.astype(np.float32) for name, values in policy.items()},
            )


def recorded_sensors(columns: "RecordColumns") -> list[str]:
    """Each NAME for which the record has the columns NAME and NAME.used."""
    names = columns.used.named_columns.values()
    stems = [name[: -len(USED)] for name in names if name.lower().endswith(USED)]
    return [name for name in stems if columns.readings.has(name)]


def recorded_actuators(columns: "RecordColumns", sensors: Sequence[str]) -> list[str]:
    """The names of all the other columns, with NAME[0], NAME[1] and so on as one NAME."""
    taken = {columns.own.column("mode"), *chain(*_fixed_columns(columns, sensors))}
    others = [name for index, name in columns.commands.named_columns.items() if name and index not in taken]
    names = dict.fromkeys(re.sub(r"\[\d+\]$", "", name) for name in others)
    derived = {REQUEST, *(name + suffix for name in names for suffix in (LINK, POLICY, INCUMBENT))}
    return [name for name in names if name not in derived]


def _filled(names: Sequence[str], groups: Iterator[Float64]) -> dict[str, Float64]:
    """Take a group of values for each name, and leave out those whose cells are all empty."""
    return {name: values for name in names if not np.isnan(values := next(groups)).all()}


def _requests(table: "LogTable", lines: list[int]) -> list[str]:
    cells = table.texts(table.column(REQUEST)) if table.has(REQUEST) else {}
    for line in lines:
        if cells.get(line, "") not in ("", "shadow"):
            try:
                parse_request(cells[line])
            except InputError as error:
                raise InputError(f"{table.label}: {table.row(line)}: {error}") from None
    return [cells.get(line, "") for line in lines]


def _faults(table: "LogTable", actuators: Sequence[str], lines: list[int]) -> list[dict[str, ActuatorFault]]:
    """The actuators' faults on each of these lines. An older record has no columns for them."""
    columns = {name: table.texts(table.column(name + LINK)) for name in actuators if table.has(name + LINK)}
    return [
        {name: fault for name, cells in columns.items() if (fault := FAULTS.get(cells.get(line, "")))}
        for line in lines
    ]


def _fixed_columns(columns: "RecordColumns", sensors: Sequence[str]) -> list[list[int]]:
    """Three groups: the step and the time, the readings, and what was used of them."""
    return [
        [columns.own.column("step"), columns.own.column("time")],
        [columns.readings.column(name) for name in sensors],
        [columns.used.column(name + USED) for name in sensors],
    ]
