"""Read the TOML file beside an FMU. `docs/reference/fmu-file.md` describes its keys."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from shred_common.errors import InputError, suggest
from shred_common.limits import MAX_EPISODE_STEPS
from shred_common.text_files import read_toml
from shred_common.toml_table import TomlTable

VERSION = 1
TIMEOUT_S = 30.0
NUMERIC_TYPES = ("Real", "Float", "Int", "UInt", "Boolean", "Enumeration")  # how their names begin

Range = tuple[float, float]


class Variable(NamedTuple):
    """One variable of an FMU, as its model description gives it."""

    reference: int
    type: str
    causality: str
    has_start: bool  # its first value may be set
    is_array: bool


class Signal(NamedTuple):
    """A set point or a disturbance, which jumps to a new value from its range now and then."""

    name: str
    range: Range
    steps: float  # the mean number between two jumps
    sensor: str | None = None  # which should follow it, for a set point


class CostTerm(NamedTuple):
    """weight × |value − target| ^ power, per second."""

    name: str
    target: str | float
    weight: float = 1.0
    power: float = 2.0


@dataclass(frozen=True)
class FmuSettings:
    """What makes a control problem of an FMU."""

    period_s: float
    steps: int
    sensors: tuple[str, ...]
    expert_reads: tuple[str, ...]
    inputs: tuple[tuple[str, Range], ...]
    parameters: tuple[tuple[str, Range], ...]
    setpoints: tuple[Signal, ...]
    disturbances: tuple[Signal, ...]
    cost: tuple[CostTerm, ...]
    timeout_s: float


def read_settings(path: Path, variables: Mapping[str, Variable]) -> FmuSettings:
    """Raise InputError if the file is absent, has a mistake, or names what the FMU does not have."""
    if not path.exists():
        raise InputError(
            f"{path}: is not there, and says how to use the FMU. Start from:\n\n{_draft(variables)}"
        )
    top = TomlTable(path, "", read_toml(path))
    if (version := top.count("version", VERSION, most=10**9)) > VERSION:
        top.refuse(f"is version {version}, and this release reads version {VERSION}. Upgrade shred-edge.")
    top.allow(["version", *FmuSettings.__dataclass_fields__])
    reader = _Reader(top, variables)
    period_s, timeout_s = top.number("period_s", 0.0), top.number("timeout_s", TIMEOUT_S)
    steps = top.count("steps", 0, MAX_EPISODE_STEPS)
    if period_s <= 0 or steps < 2 or timeout_s <= 0:
        top.refuse("give period_s, and any timeout_s, as seconds above 0, and steps as at least 2.")
    sensors, inputs = reader.names("sensors"), reader.inputs()
    if not sensors or not inputs:
        top.refuse("needs at least one name in sensors, and one entry in [inputs].")
    setpoints, disturbances = reader.setpoints(sensors, period_s), reader.disturbances(period_s)
    names = [*sensors, *dict(inputs), *(signal.name for signal in (*setpoints, *disturbances))]
    if twice := [name for name in names if names.count(name) > 1]:
        top.refuse(f'"{twice[0]}" is named twice among the sensors, inputs, set points and disturbances.')
    return FmuSettings(
        period_s,
        steps,
        sensors,
        reader.names("expert_reads"),
        inputs,
        reader.parameters(),
        setpoints,
        disturbances,
        reader.cost(setpoints),
        timeout_s,
    )


@dataclass(frozen=True)
class _Reader:
    """Reads the file's tables, and checks each name against the FMU."""

    top: TomlTable
    variables: Mapping[str, Variable]

    def names(self, key: str) -> tuple[str, ...]:
        names = self.top.entries.get(key, [])
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            self.top.refuse(f'{key} must be a list of names, such as ["level"].')
        return tuple(self._known(self.top, name) for name in names)

    def inputs(self) -> tuple[tuple[str, Range], ...]:
        inputs = []
        for name, table in self.top.tables("inputs", "input"):
            table.allow(["min", "max"])
            limits = table.number("min", -math.inf), table.number("max", math.inf)
            if limits[0] >= limits[1]:
                table.refuse("min must be below max.")
            inputs.append((self._input(table, name), limits))
        return tuple(inputs)

    def parameters(self) -> tuple[tuple[str, Range], ...]:
        table = TomlTable(self.top.path, "parameters", self.top.get("parameters", dict, {}))
        for name in table.entries:
            if not self.variables[self._known(table, name)].has_start:
                table.refuse(f'the FMU works "{name}" out itself. Name a parameter, or a state\'s start.')
        return tuple((name, _range(table, name)) for name in table.entries)

    def setpoints(self, sensors: tuple[str, ...], period_s: float) -> tuple[Signal, ...]:
        setpoints = []
        for name, table in self.top.tables("setpoints", "set point"):
            table.allow(["sensor", "range", "every_s"])
            if (sensor := table.need("sensor", str)) not in sensors:
                table.refuse(f'"{sensor}" is not among the sensors. {suggest(sensor, sensors)}')
            if name in self.variables:
                self._input(table, name)
            setpoints.append(_signal(name, table, period_s)._replace(sensor=sensor))
        return tuple(setpoints)

    def disturbances(self, period_s: float) -> tuple[Signal, ...]:
        tables = dict(self.top.tables("disturbances", "disturbance"))
        for table in tables.values():
            table.allow(["range", "every_s"])
        return tuple(_signal(self._input(table, name), table, period_s) for name, table in tables.items())

    def cost(self, setpoints: tuple[Signal, ...]) -> tuple[CostTerm, ...]:
        """By default, the sum of the absolute tracking errors."""
        terms = []
        for name, table in self.top.tables("cost", "cost of"):
            table.allow(["target", "weight", "power"])
            named = table.entries.get("target")
            if isinstance(named, str) and named not in [each.name for each in setpoints]:
                self._known(table, named)
            target = named if isinstance(named, str) else table.number("target", 0.0)
            term = CostTerm(
                self._known(table, name), target, table.number("weight", 1.0), table.number("power", 2.0)
            )
            if term.power <= 0:
                table.refuse("power must be above 0.")
            terms.append(term)
        if not (terms := terms or [CostTerm(str(each.sensor), each.name, power=1) for each in setpoints]):
            self.top.refuse("has no [cost] and no [setpoints], so nothing says what is good. Add either.")
        return tuple(terms)

    def _known(self, table: TomlTable, name: str) -> str:
        if name not in self.variables:
            table.refuse(f'the FMU has no variable "{name}". {suggest(name, self.variables)}')
        if self.variables[name].is_array or not self.variables[name].type.startswith(NUMERIC_TYPES):
            table.refuse(f'"{name}" is not a single number. Export the FMU with a scalar port for it.')
        return name

    def _input(self, table: TomlTable, name: str) -> str:
        if self.variables[self._known(table, name)].causality != "input":
            table.refuse(
                f'"{name}" is not an input of the FMU. {suggest(name, _having(self.variables, "input"))}'
            )
        return name


def _signal(name: str, table: TomlTable, period_s: float) -> Signal:
    if (every_s := table.number("every_s", math.inf)) < period_s:
        table.refuse("every_s must be at least period_s.")
    return Signal(name, _range(table, "range"), every_s / period_s)


def _range(table: TomlTable, key: str) -> Range:
    """[lowest, highest], or one number for both."""
    ends = (
        table.numbers(key) if isinstance(table.entries.get(key), list) else (table.number(key, math.nan),) * 2
    )
    if not ends or len(ends) != 2 or not -math.inf < ends[0] <= ends[1] < math.inf:
        table.refuse(f"{key} must be a number, or [lowest, highest].")
    return ends[0], ends[1]


def _having(variables: Mapping[str, Variable], causality: str) -> list[str]:
    return [name for name, variable in variables.items() if variable.causality == causality]


def _draft(variables: Mapping[str, Variable]) -> str:
    import tomli_w

    outputs = _having(variables, "output")[:20]
    return tomli_w.dumps(
        {
            "period_s": 1.0,
            "steps": 200,
            "sensors": outputs,
            "inputs": {name: {"min": 0.0, "max": 1.0} for name in _having(variables, "input")[:20]},
            "setpoints": {"target": {"sensor": "".join(outputs[:1]), "range": [0.0, 1.0], "every_s": 50.0}},
        }
    )
