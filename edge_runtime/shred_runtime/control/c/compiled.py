"""Runs the C supervisor on Linux, so that a whole tick's decision is one call."""

import logging
import math
import struct
from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from shred_bridge.config.model import RigFile
from shred_bridge.readings.timestamps import AgedReading
from shred_common.arrays import Float32
from shred_common.errors import InputError
from shred_common.metrics import relative_l2
from shred_runtime.control.c.settings import SOURCES, supervision
from shred_runtime.control.sensor_validation import SensorState, Verdict
from shred_runtime.control.supervisor import CONTROL_MODES, NOT_A_NUMBER, Mode, Supervisor, Tick, TickInput
from shred_runtime.inference.c.int8 import exported_layers
from shred_runtime.inference.c.library import Library
from shred_runtime.inference.c.program import Program, read_source
from shred_runtime.inference.engines import C
from shred_runtime.inference.policy_runner import PolicyRunner

# In the order of C's enums and structs.
MODES: tuple[Mode, ...] = ("waiting", "live", "partial", "blind", "safe")
VERDICTS: tuple[Verdict, ...] = ("good", "missing", "spike", "stuck")
CAUSES = ("", "tripped", "budget spent", "not a number", "stood still", "contact lost")
SENSOR = struct.Struct("ddIIIIB?0d")
SHARED = ("sensors", "presence", "forecast", "used", "verdicts", "lossy", "cause", "trip", "latched")

log = logging.getLogger(__name__)


class CompiledSupervisor(Supervisor):
    """A `Supervisor` whose decisions are made in C. The Python parts are kept only to put them into words.

    Raises:
        InputError: As for `Supervisor`.
        RuntimeError: The C does not compile here, or decides otherwise on the golden readings.
    """

    def __init__(self, runner: PolicyRunner, rigfile: RigFile | None = None) -> None:
        super().__init__(runner, rigfile)
        library = _build(self)
        self._act, self._finish, self._warm_cache, self._stop, self._make_safe, self._start = map(
            library.function, ("act", "advance", "warm_cache", "stop_policy", "make_safe", "start")
        )
        self._shared = {name: library.array(f"s.supervisor.{name}", np.uint8).data for name in SHARED}
        self._forecast, self._used = (np.frombuffer(self._shared[name]) for name in ("forecast", "used"))
        self._command, self._latent = library.array("command"), library.array("s.memory.latent")[None]
        self._safe, self._behind = (
            library.array("s.supervisor.last_command"),
            library.array("behind", np.uint8),
        )
        self._late = library.array("late", np.float64).reshape(-1, 3)
        inputs = struct.Struct(f"{6 + len(self.manifest.sensors)}d")
        self._write_input = partial(inputs.pack_into, library.array("input", np.uint8).data, 0)
        ends = pairwise(accumulate(self.actuators.widths.values(), initial=0))
        self._spans = [(name, slice(*end)) for name, end in zip(self.actuators.widths, ends, strict=True)]
        self._had_faults = False
        may_be_late = rigfile is None or any(each.stamp is not None for each in rigfile.sensors.values())
        library.array("keeps_history", np.uint8)[0] = may_be_late
        self._restart()
        self._check_against(Supervisor(PolicyRunner(runner.bundle, runner.engine), rigfile))
        self._restart()

    @property
    def latched(self) -> bool:
        return bool(self._shared["latched"][0])

    def warm_cache(self) -> None:
        if self._mode in CONTROL_MODES:
            self._warm_cache()
            self._as_tick(TickInput(self._time_s, ()), self._mode, "", ())

    def enter_safe(self, reason: str, latch: bool = False) -> None:
        self._stop()
        self._mode, self._reason, self._presence = "safe", reason, self._states("presence")
        self._shared["latched"][0] |= latch

    def safe_commands(self) -> dict[str, Float32]:
        self._make_safe()
        return {name: self._safe[span].copy() for name, span in self._spans}

    def _propose(self, inputs: TickInput) -> Tick:
        time_s, reading, late, resume, faults = inputs[:5]
        if faults or self._had_faults:
            self._had_faults, self._unreachable = bool(faults), inputs.actuators_with("lost")
            self._behind[:] = [faults.get(name) == "behind" for name, _ in self._spans]
        if late:
            self._write_late(late)
        skipped, elapsed_s = self._skipped_steps(time_s), max(time_s - self._time_s, 0.0)
        self._write_input(time_s, elapsed_s, skipped, resume, len(self._unreachable), len(late), *reading)
        self._time_s = time_s
        mode = MODES[self._act()]
        if mode in CONTROL_MODES:
            self._mode = mode
            return self._as_tick(inputs, mode, "", ())
        self._presence = self._states("presence")
        self._reason, self._mode = self._new_reason(skipped) or self._reason, mode
        return self._as_tick(inputs, mode, self.reason, self.unheard())

    def _as_tick(self, inputs: TickInput, mode: Mode, reason: str, unheard: Sequence[str]) -> Tick:
        """Copy out what C has decided."""
        values = self._command.copy()
        commands = {name: values[span] for name, span in self._spans}
        verdicts = [VERDICTS[each] for each in self._shared["verdicts"]]
        forecast = self._forecast.tolist() if mode in CONTROL_MODES else ()
        return Tick(inputs, mode, verdicts, self._used.copy(), commands, reason, unheard, forecast)

    def _advance(self, following: float | None) -> Float32 | None:
        if self._finish() or self.budget.loss.lossy:
            self.budget.loss.lossy = [
                index for index, is_lossy in enumerate(self._shared["lossy"]) if is_lossy
            ]
        return self._latent.copy() if self._mode in CONTROL_MODES else None

    def _write_late(self, late: Sequence[AgedReading]) -> None:
        """C checks no index, and a damaged record could hold any."""
        sensors = range(len(self.manifest.sensors))
        if len(late) > len(self._late) or not all(
            each.sensor in sensors and 0 <= each.age < 1e9 for each in late
        ):
            raise InputError(f"No link could give these late readings, so the record is damaged: {late[:3]}.")
        self._late[: len(late)] = late

    def _new_reason(self, skipped: int) -> str:
        """Why this tick stopped the policy, or "" if it did not."""
        cause = CAUSES[self._shared["cause"][0]]
        if cause == "tripped":
            return self._trips.reason(
                self._trips.trips[self._shared["trip"].cast("i")[0]], self._states("sensors")
            )
        if cause == "budget spent":
            return self.budget.exceeded_reason(self._states("sensors"))
        if cause == "not a number":
            return NOT_A_NUMBER
        return cause and self._interruption(cause == "stood still", skipped)

    def _states(self, name: str) -> list[SensorState]:
        rows = SENSOR.iter_unpack(self._shared[name])
        return [SensorState._make([VERDICTS[verdict], *numbers, stuck]) for *numbers, verdict, stuck in rows]

    def _restart(self) -> None:
        self._start()
        self._mode, self._reason, self._time_s = "waiting", "", -math.inf
        self._presence, self.budget.loss.lossy = self._states("presence"), []

    def _check_against(self, reference: Supervisor) -> None:
        readings = self.runner.bundle.arrays("golden")["readings"].tolist()
        inputs = [TickInput(step * self.manifest.period_s, reading) for step, reading in enumerate(readings)]
        wanted, found = ([each.step(tick) for tick in inputs] for each in (reference, self))
        commands = (
            np.hstack([each for tick in ticks for each in tick.commands.values()])
            for ticks in (wanted, found)
        )
        tolerance = self.manifest.variants[self.runner.engine.precision].tolerance
        if [tick.mode for tick in wanted] != [tick.mode for tick in found] or not relative_l2(
            *commands
        ) <= tolerance:
            raise RuntimeError("it does not decide as the Python does on the golden readings")


def compiled_if_possible(runner: PolicyRunner, rigfile: RigFile | None) -> Supervisor:
    """A `CompiledSupervisor` for a runner on the C engine, and otherwise the Python one."""
    if runner.engine.name == C:
        try:
            return CompiledSupervisor(runner, rigfile)
        except (OSError, RuntimeError, ValueError) as error:
            log.warning("%s: the C supervisor cannot be used: %s. Using Python's.", runner.bundle.path, error)
    return Supervisor(runner, rigfile)


def _build(reference: Supervisor) -> Library:
    bundle = reference.runner.bundle
    int8 = exported_layers(bundle) if reference.runner.engine.precision == "int8" else {}
    program = Program(bundle, int8, supervision(reference, on_linux=True), on_linux=True)
    source = "\n".join(
        ["#define KEEPS_HISTORY", *(read_source(__package__, file) for file in (*SOURCES, "host.c"))]
    )
    fields = [f"s.supervisor.{name}" for name in (*SHARED, "last_command")]
    return Library(
        program, source, [*fields, "s.memory.latent", "command", "input", "behind", "late", "keeps_history"]
    )
