"""The mode state machine: turns each tick's reading into commands, or falls back to the safe values.

waiting ──all are there──▶ live ⇄ partial ⇄ blind ──budget spent, or actuator lost──▶ safe
   ▲                         ▲                                                         │ │
   │                         └────────────all are back, if resume = "auto"─────────────┘ │
   └────────────────────────────────an operator's request────────────────────────────────┘

The policy is in control in `live` (every reading is good), `partial` (some are) and `blind` (none is).
In `waiting` and `safe` the actuators get their safe values. After a trip, only an operator ends `safe`.
A rig with an incumbent controller has two more modes, `shadow` and `fallback`: see `handover.py`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from shred_bridge.channels import ActuatorFault
from shred_bridge.config.model import RigFile
from shred_bridge.readings.timestamps import AgedReading
from shred_common.arrays import Float32, Float64
from shred_runtime.control.actuators import Actuators
from shred_runtime.control.blind_budget import BlindBudget
from shred_runtime.control.history import StepHistory
from shred_runtime.control.sensor_validation import ReadingValidator, SensorState, Verdict
from shred_runtime.control.trips import TripMonitor
from shred_runtime.inference.policy_runner import PolicyRunner

Mode = Literal["waiting", "live", "partial", "blind", "safe", "shadow", "fallback"]
CONTROL_MODES = frozenset({"live", "partial", "blind"})

MAX_LATENESS = 0.75  # of a period. A tick that is later than this follows a step that had none
MAX_SKIPPED = 64  # steps to make up with forecasts. More would only cause the next overrun
NOT_A_NUMBER = "the policy gave a value that is not a number"
NO_INCUMBENT = "the rig file names no incumbent, so there is no other controller to take turns with"


class TickInput(NamedTuple):
    """All that a tick depends on, and so all that a record needs in order to replay it."""

    time_s: float  # since the run began
    reading: Sequence[float]  # one value for each sensor, NaN where none arrived
    late: Sequence[AgedReading] = ()  # values that arrived now, and belong to earlier steps
    resume: bool = False  # an operator has asked to leave `safe`
    faults: Mapping[str, ActuatorFault] = {}  # by actuator, for those that have one
    incumbent: Mapping[str, float] = {}  # by actuator: the incumbent's commands that arrived now
    request: str = ""  # an operator's "handover", "handover SECONDS" or "handback". At a start, "shadow"

    def actuators_with(self, fault: ActuatorFault) -> list[str]:
        return [name for name, its_fault in self.faults.items() if its_fault == fault]


class Tick(NamedTuple):
    """What the supervisor decided on one tick."""

    input: TickInput
    mode: Mode
    verdicts: list[Verdict]  # one for each sensor
    used: Float64  # (sensors,): the policy's input, after imputation. NaN while not in control
    commands: dict[str, Float32]  # each actuator's values, within its limits. In shadow, those that we know
    reason: str = ""  # why the mode is `safe` or `fallback`, if it is
    unheard: Sequence[str] = ()  # see `Supervisor.unheard`
    forecast: Sequence[float] = ()  # of this reading, made the step before. Empty while the policy is idle
    policy: Mapping[str, Float32] = {}  # on a shared rig: the policy's own commands, sent or not
    incumbent: Mapping[str, float] = {}  # and the incumbent's that stand, however old
    refusal: str = ""  # why the input's request was not obeyed


class Supervisor:
    """Validates readings, runs the policy, limits its commands, and goes safe when it cannot trust them.

    Call `act`, send the commands, then call `advance`; or call `step` for both. There is no clock and no
    I/O, so a replay gives exactly what the run gave.

    Args:
        runner: The policy. The supervisor takes over its state.
        rigfile: The actuators' limits and the safety settings. Without one, each control output is an
            actuator with no limits, and control resumes by itself.

    Attributes:
        written: The actuators that may be written to.

    Raises:
        InputError: The rig file's sensors or actuators do not fit the bundle.
    """

    shares_rig = False  # with another controller
    shadow = False  # the run began in shadow

    def __init__(self, runner: PolicyRunner, rigfile: RigFile | None = None) -> None:
        self.runner, self.rigfile, self.manifest = runner, rigfile, runner.bundle.manifest
        self.actuators = Actuators(runner.bundle, rigfile, runner.engine.decoders)
        self.validator = ReadingValidator(self.manifest, rigfile)
        self.auto_resume = rigfile is None or rigfile.safety.resume == "auto"
        self.budget = BlindBudget(self.manifest, rigfile)
        self.written = list(self.actuators.widths)
        self._trips = TripMonitor(rigfile.safety.trips if rigfile else (), self.manifest.sensors)
        self._manual, self._latched = not self.auto_resume, False
        self._history = StepHistory(runner, self.validator)
        self._mode: Mode = "waiting"
        self._reason = ""
        # Which sensors have reported while not in control. In control, the history has their states.
        self._presence = [SensorState()] * len(self.manifest.sensors)
        self._unreachable: list[str] = []
        self._time_s = -math.inf

    @property
    def mode(self) -> Mode:
        return self._mode

    @property
    def reason(self) -> str:
        """Why the mode is `safe`, or "" in any other mode."""
        return self._reason if self._mode == "safe" else ""

    @property
    def granted(self) -> bool:
        """Whether the operator wants the policy to drive, with no time limit."""
        return True

    @property
    def latched(self) -> bool:
        """Whether the policy will not drive again until an operator asks."""
        return self._latched

    def act(self, inputs: TickInput) -> Tick:
        """Decide this tick's mode and commands. Work that can wait is left to `advance`."""
        tick = self._propose(inputs)
        return tick._replace(refusal=NO_INCUMBENT) if inputs.request else tick

    def advance(self) -> Float32 | None:
        """Finish the tick. Returns the policy's latent state, (1, hidden), or None while not in control."""
        return self._advance(following=None)

    def step(self, inputs: TickInput) -> Tick:
        """Run a whole tick, for a caller that has no command to send in the middle of it."""
        tick = self.act(inputs)
        self.advance()
        return tick

    def warm_cache(self) -> None:
        """Do the work of `act` to bring its code and weights into the CPU's cache. Nothing changes."""
        if self._mode in CONTROL_MODES:
            self.actuators.warm_cache(self._history.warm_cache())

    def enter_safe(self, reason: str, latch: bool = False) -> None:
        """Go to `safe`, between two ticks. Control resumes by the rig file's `resume`, unless `latch`."""
        self._stop_policy(reason)
        self._latched |= latch

    def safe_commands(self) -> dict[str, Float32]:
        """The safe values of the actuators that may be written to. Slew limits then count from these."""
        return self.actuators.safe()

    def stood_still(self, time_s: float) -> bool:
        """Whether a tick at this time would come too long after the last for control to go on."""
        skipped = self._skipped_steps(time_s)
        return skipped > 0 and self._mode in CONTROL_MODES and skipped > min(self.budget.joint, MAX_SKIPPED)

    def unreachable(self) -> list[str]:
        """The actuators that were lost at the last tick, and so keep control from starting."""
        return self._unreachable

    def unheard(self) -> list[str]:
        """The sensors that have too few recent readings for control to start. Empty in control."""
        if self._mode in CONTROL_MODES:
            return []
        rows = zip(self.manifest.sensors, self._presence, self.budget.per_sensor, strict=True)
        return [
            name
            for index, (name, state, steps) in enumerate(rows)
            if math.isnan(state.last_valid)
            or state.missed_steps > min(steps, self.budget.joint)
            or index in self.budget.loss.lossy
        ]

    def _propose(self, inputs: TickInput) -> Tick:
        elapsed_s, skipped = max(inputs.time_s - self._time_s, 0.0), self._skipped_steps(inputs.time_s)
        stood_still = self.stood_still(inputs.time_s)
        self.budget.loss.observe(inputs.reading, inputs.late)
        self._time_s = inputs.time_s
        self._note_unreachable(inputs.actuators_with("lost"))
        if stood_still or (self._mode in CONTROL_MODES and self._unreachable):
            self._stop_policy(self._interruption(stood_still, skipped))
        elif self._mode in CONTROL_MODES:
            self._history.skip(skipped)
            self._history.apply_late_readings(inputs.late)
        elif inputs.resume and self._mode == "safe":
            self._mode, self._presence = "waiting", [SensorState()] * len(self._presence)
            self._latched = False
        if self._mode in CONTROL_MODES:
            return self._control_tick(inputs, list(inputs.reading), elapsed_s)
        self._update_presence(inputs, skipped)
        if not self._latched and self._all_present():
            return self._control_tick(inputs, [state.last_valid for state in self._presence], elapsed_s)
        return self._safe_tick(inputs, self._presence)

    def _advance(self, following: float | None) -> Float32 | None:
        self.budget.loss.judge(in_safe=self._mode == "safe")
        if self._mode not in CONTROL_MODES:
            return None
        return self._history.advance(
            self.actuators.shortfall() if self.runner.is_stateful else None, following
        )

    def _control_tick(self, inputs: TickInput, reading: list[float], elapsed_s: float) -> Tick:
        used, coefficients = self._history.act(reading)
        states = self._history.sensor_states
        trip = self._trips.check(inputs.time_s, states)
        reason, self._latched = trip or self.budget.exceeded_reason(states), bool(trip)
        behind = inputs.actuators_with("behind")
        commands = None if reason else self.actuators.command(coefficients, elapsed_s, behind)
        if commands is None:
            self._enter_safe(reason or NOT_A_NUMBER, states)
            return self._safe_tick(inputs, states)
        # The first reading may be pieced together from several ticks. Only this tick's values count as good.
        verdicts = [state.verdict for state in (states if self._mode in CONTROL_MODES else self._presence)]
        self._mode = _control_mode(verdicts)
        return Tick(inputs, self._mode, verdicts, np.array(used), commands, forecast=self._history.forecast)

    def _safe_tick(self, inputs: TickInput, states: Sequence[SensorState]) -> Tick:
        verdicts = [state.verdict for state in states]
        used = np.full(len(states), np.nan)
        reason = self._reason if self._mode == "safe" else ""
        return Tick(inputs, self._mode, verdicts, used, self.actuators.safe(), reason, self.unheard())

    def _skipped_steps(self, time_s: float) -> int:
        """How many steps have had no tick, between the last one and this time."""
        steps = (time_s - self._time_s) / self.manifest.period_s - MAX_LATENESS
        return 0 if steps < 1 else int(min(steps, 1e9))

    def _interruption(self, stood_still: bool, skipped: int) -> str:
        if stood_still:
            return f"the loop stood still for {skipped} steps"
        return f"contact with {', '.join(self._unreachable)} was lost"

    def _stop_policy(self, reason: str) -> None:
        in_control = self._mode in CONTROL_MODES
        self._enter_safe(reason, self._history.sensor_states if in_control else self._presence)

    def _enter_safe(self, reason: str, states: Sequence[SensorState]) -> None:
        """Forget everything but which sensors are stuck: those count as absent until their value changes.

        A policy's integrators are held too. So that they cause no jump, control then resumes gradually.
        """
        if self._mode in CONTROL_MODES and self.runner.integrates and not self.shares_rig:
            self.actuators.fade_in_next()
        self._mode, self._reason = "safe", reason
        self._latched |= self._manual
        self._trips.reset()
        self._presence = _only_stuck(states)
        self._history.restart()

    def _note_unreachable(self, names: list[str]) -> None:
        """Once the actuators are back, wait for new readings. An old one would get a whole budget again."""
        if self._unreachable and not names:
            self._presence = _only_stuck(self._presence)
        self._unreachable = names

    def _update_presence(self, inputs: TickInput, skipped: int) -> None:
        """Keep each sensor's newest value and its age. With no forecast, there is no check for spikes."""
        presence = [
            state._replace(verdict="missing", missed_steps=state.missed_steps + 1 + skipped)
            for state in self._presence
        ]
        on_time = [AgedReading(0, sensor, value) for sensor, value in enumerate(inputs.reading)]
        for age, sensor, value in [*inputs.late, *on_time]:
            state = presence[sensor]
            is_newest = math.isnan(state.last_valid) or age < state.missed_steps
            if state.stuck and value == state.last_value:
                presence[sensor] = state._replace(verdict=state.verdict if age else "stuck")
            elif is_newest and abs(value) < self.validator.sensors[sensor].max_magnitude:
                presence[sensor] = SensorState("missing" if age else "good", value, value, missed_steps=age)
        self._presence = presence

    def _all_present(self) -> bool:
        all_reported = not any(math.isnan(state.last_valid) for state in self._presence)
        return all_reported and not self._unreachable and not self.budget.exceeded_reason(self._presence)


def _only_stuck(states: Sequence[SensorState]) -> list[SensorState]:
    return [SensorState(last_value=state.last_value, stuck=state.stuck) for state in states]


def _control_mode(verdicts: list[Verdict]) -> Mode:
    good = verdicts.count("good")
    return "live" if good == len(verdicts) else "partial" if good else "blind"
