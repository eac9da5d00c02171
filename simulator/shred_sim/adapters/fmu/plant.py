"""An FMU and its settings as a plant. The FMU is only ever stepped forward, in a process of its own."""

import hashlib
import io
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shred_common.errors import InputError
from shred_sim.adapters.fmu.process import FmuProcess
from shred_sim.adapters.fmu.settings import FmuSettings, Signal, Variable, read_settings
from shred_sim.adapters.observed import ObservedPlant
from shred_sim.adapters.source import PlantSource, import_extra
from shred_sim.plant import EpisodeFailure, Vector

SUFFIX = ".fmu"


@dataclass(frozen=True)
class FmuFile(PlantSource):
    """An FMU's bytes and its settings, so that a remote worker needs neither file."""

    content: bytes = field(repr=False)
    settings: FmuSettings
    variables: Mapping[str, Variable] = field(repr=False, compare=False)

    @classmethod
    def read(cls, path: Path) -> "FmuFile":
        """Read and check the FMU's description, and the TOML file beside it. None of its code is run."""
        fmpy = import_extra("fmpy", "fmu", str(path))
        try:
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
        try:
            description = fmpy.read_model_description(io.BytesIO(content), validate=False)
            platforms = fmpy.supported_platforms(path)
        except Exception as error:  # FMPy raises plain exceptions
            raise InputError(f"{path}: is not an FMU ({error}). Export it again.") from error
        if description.coSimulation is None or description.fmiVersion == "1.0":
            raise InputError(
                f"{path}: is not for co-simulation in FMI 2 or 3. Export it as that, with a solver."
            )
        if fmpy.platform not in platforms:
            raise InputError(
                f"{path}: has no binary for {fmpy.platform}, only {', '.join(platforms) or 'none'}. "
                "Export it on this system, or if it has c-code, run `fmpy compile` on it."
            )
        variables = {
            each.name: Variable(
                each.valueReference, each.type, each.causality, each.start is not None, bool(each.dimensions)
            )
            for each in description.modelVariables
        }
        return cls(content, read_settings(path.with_suffix(".toml"), variables), variables)

    def build(self, name: str, preset: str) -> "FmuPlant":
        import_extra("fmpy", "fmu", name)  # which a worker may lack
        return FmuPlant(self)

    def version(self) -> str:
        return hashlib.sha256(self.content + repr(self.settings).encode()).hexdigest()[:16]


class FmuState(NamedTuple):
    """The variables that are of interest, by name, after some steps."""

    step: int
    values: dict[str, float]
    ended: bool


class FmuPlant(ObservedPlant[FmuState]):
    """One episode of an FMU. The readings are its sensors, and then the set points.

    A scenario is a value for each parameter, and then a seed for the set points and the disturbances.
    """

    episodes = (20, 40)

    def __init__(self, file: FmuFile) -> None:
        self._file, self._settings = file, (settings := file.settings)
        self.period_s, self.steps, self.control_size = settings.period_s, settings.steps, len(settings.inputs)
        super().__init__([*settings.sensors, *(signal.name for signal in settings.setpoints)])
        self.command_limits = [limits for _, limits in settings.inputs]
        self.training = {"setpoints": {signal.sensor: signal.name for signal in settings.setpoints}}
        costed = (name for term in settings.cost for name in (term.name, term.target))
        wanted = {*settings.sensors, *settings.expert_reads, *costed}
        self._read = [name for name in file.variables if name in wanted]
        self._process: FmuProcess | None = None

    def scenario(self, rng: np.random.Generator) -> Vector:
        return np.array([*(rng.uniform(*ends) for _, ends in self._settings.parameters), rng.integers(2**31)])

    def start(self, scenario: Vector) -> FmuState:
        settings, rng = self._settings, np.random.default_rng(int(scenario[-1]))
        self._signals = [_Jumps(signal, rng) for signal in (*settings.setpoints, *settings.disturbances)]
        starts = dict(zip(dict(settings.parameters), scenario[:-1].tolist(), strict=True))
        starts |= self._signals_at(0)
        reads = [
            (self._file.variables[name].type, self._file.variables[name].reference) for name in self._read
        ]
        self._process = FmuProcess.take(self._file.content)
        return self._ask(0, {"start": self._addressed(starts), "read": reads})

    def expert_observation(self, state: FmuState) -> Vector:
        return np.array([state.values[name] for name in (*self.offered, *self._settings.expert_reads)])

    def step(self, state: FmuState, control: Vector) -> FmuState:
        inputs = dict(zip(dict(self._settings.inputs), control.tolist(), strict=True))
        inputs |= {each.name: state.values[each.name] for each in self._signals}
        request = {
            "set": self._addressed(inputs),
            "time_s": state.step * self.period_s,
            "step_s": self.period_s,
        }
        return self._ask(state.step + 1, request)

    def cost(self, state: FmuState) -> float:
        values, cost = state.values, 0.0
        for name, target, weight, power in self._settings.cost:
            cost += (
                weight
                * np.abs(values[name] - (values[target] if isinstance(target, str) else target)) ** power
            )
        return float(cost)

    def has_ended(self, state: FmuState) -> bool:
        return state.ended

    def end_episode(self) -> None:
        if self._process:
            self._process.give_back(self._settings.timeout_s)
        self._process = None

    def _ask(self, step: int, request: dict[str, Any]) -> FmuState:
        assert self._process
        try:
            answer = self._process.ask(request, self._settings.timeout_s)
        except EpisodeFailure:
            self._process = None
            raise
        values = dict(zip(self._read, answer["values"], strict=True))
        return FmuState(step, values | self._signals_at(step), answer["ended"])

    def _signals_at(self, step: int) -> dict[str, float]:
        return {each.name: each.at(step) for each in self._signals}

    def _addressed(self, values: Mapping[str, float]) -> list[tuple[str, int, float]]:
        """Those values that the FMU has a variable for. It need not have one for a set point."""
        variables = self._file.variables
        return [(variables[k].type, variables[k].reference, v) for k, v in values.items() if k in variables]


class _Jumps:
    """One episode's values of a signal. Ask for the steps in order."""

    def __init__(self, signal: Signal, rng: np.random.Generator) -> None:
        self.name, self._signal, self._rng = signal.name, signal, rng
        self._value, self._next_step = math.nan, 0.0

    def at(self, step: int) -> float:
        if step >= self._next_step:
            self._value = self._rng.uniform(*self._signal.range)
            self._next_step = step + self._signal.steps * self._rng.uniform(0.75, 1.25)
        return self._value
