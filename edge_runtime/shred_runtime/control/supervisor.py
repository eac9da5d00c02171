"""From a tick's reading to what the actuators get, and the mode that says on what grounds.

waiting ──every sensor heard──▶ live ⇄ partial ⇄ blind ──budget spent──▶ safe
   ▲                              ▲                                       │ │
   │                              └──every sensor heard again, if "auto"──┘ │
   └───────────────────────────────a request────────────────────────────────┘
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from shred_bridge.config.model import RigFile
from shred_bridge.readings.timestamps import AgedReading
from shred_common.arrays import Float32, Float64
from shred_runtime.control.actuators import Actuators
from shred_runtime.control.blind_budget import BlindBudget
from shred_runtime.control.history import StepHistory
from shred_runtime.control.sensor_validation import ReadingValidator, SensorState, Verdict
from shred_runtime.inference.policy_runner import PolicyRunner

Mode = Literal["waiting", "live", "partial", "blind", "safe"]

TARDY = 0.75  # of a period. A tick that is later than this follows a step that had none
MAX_SKIPPED = 64  # steps to make up with forecasts. More would only cause the next overrun


class TickInput(NamedTuple):
    """All that a tick depends on, and so all that a record needs in order to replay it."""

    time_s: float
    reading: Sequence[float]  # what the link delivered, NaN where nothing
    late: Sequence[AgedReading] = ()
    resume: bool = False  # an operator has asked to leave `safe`


class Tick(NamedTuple):
    input: TickInput
    mode: Mode
    verdicts: list[Verdict]
    used: Float64  # what the policy was given, NaN where it was not asked
    commands: dict[str, Float32]


def control_mode(verdicts: list[Verdict]) -> Mode:
    good = verdicts.count("good")
    return "live" if good == len(verdicts) else "partial" if good else "blind"


class Supervisor:
    """Pure, like the runner, so that a replay gives what the run gave."""

    def __init__(self, runner: PolicyRunner, rigfile: RigFile | None = None) -> None:
        self.runner, self.rigfile, self.manifest = runner, rigfile, runner.bundle.manifest
        self.actuators = Actuators(runner.bundle, rigfile, runner.engine.decoders)
        self.screen, self.budget = (
            ReadingValidator(self.manifest, rigfile),
            BlindBudget(self.manifest, rigfile),
        )
        self.automatic = rigfile is None or rigfile.safety.resume == "auto"
        self.mode: Mode = "waiting"
        self.reason = ""  # why it last went safe
        self._timeline = StepHistory(runner, self.screen)
        self._roll = [SensorState()] * len(self.manifest.sensors)  # who has been heard, while not in control
        self._time_s = -math.inf

    @property
    def in_control(self) -> bool:
        return self.mode not in ("waiting", "safe")

    def act(self, given: TickInput) -> Tick:
        elapsed_s, self._time_s = max(given.time_s - self._time_s, 0.0), given.time_s
        skipped = int(min(max(elapsed_s / self.manifest.period_s - TARDY, 0), 1e9))
        if self.in_control:
            self._catch_up(skipped, given.late)
        elif given.resume and self.mode == "safe":
            self.mode, self._roll = "waiting", [SensorState()] * len(self._roll)
        if self.in_control:
            return self._steer(given, list(given.reading), elapsed_s)
        self._call_roll(given, skipped)
        if (self.automatic or self.mode == "waiting") and self._all_present():
            return self._steer(given, [track.believed for track in self._roll], elapsed_s)
        return self._rest(given, self._roll)

    def advance(self) -> None:
        if self.in_control:
            self._timeline.advance()

    def warm_cache(self) -> None:
        """Go through the motions of `act`, to bring its code and weights into the cache. Nothing changes."""
        if self.in_control:
            self.actuators.warm_cache(self._timeline.warm_cache())

    def step(self, given: TickInput) -> Tick:
        tick = self.act(given)
        self.advance()
        return tick

    def unheard(self) -> list[str]:
        """While not in control: the sensors that have no recent reading."""
        rows = zip(self.manifest.sensors, self._roll, self.budget.each, strict=True)
        return [
            name
            for name, track, steps in rows
            if math.isnan(track.believed) or track.missed_steps > min(steps, self.budget.joint)
        ]

    def _steer(self, given: TickInput, reading: list[float], elapsed_s: float) -> Tick:
        used, coefficients = self._timeline.act(reading)
        tracks = self._timeline.tracks
        reason = self.budget.exceeded_reason(tracks)
        if not reason:
            commands = self.actuators.command(coefficients, elapsed_s)
            reason = "the policy gave a value that is not a number" if self.actuators.resting else ""
        if reason:
            self._give_up(reason)
            return self._rest(given, tracks)
        verdicts = [track.verdict for track in (tracks if self.in_control else self._roll)]
        self.mode = control_mode(verdicts)
        return Tick(given, self.mode, verdicts, np.array(used), commands)

    def _rest(self, given: TickInput, tracks: Sequence[SensorState]) -> Tick:
        verdicts = [track.verdict for track in tracks]
        return Tick(given, self.mode, verdicts, np.full(len(tracks), np.nan), self.actuators.safe())

    def _catch_up(self, skipped: int, late: Sequence[AgedReading]) -> None:
        if skipped > min(self.budget.joint, MAX_SKIPPED):
            self._give_up(f"the loop stood still for {skipped} steps")
        else:
            self._timeline.skip(skipped)
            self._timeline.revise(late)

    def _give_up(self, reason: str) -> None:
        """Everything is forgotten but which sensors are stuck: those are not heard until they move."""
        self.mode, self.reason = "safe", reason
        self._roll = [SensorState(heard=track.heard, stuck=track.stuck) for track in self._timeline.tracks]
        self._timeline.reset()

    def _call_roll(self, given: TickInput, skipped: int) -> None:
        roll = [
            track._replace(verdict="missing", missed_steps=track.missed_steps + 1 + skipped)
            for track in self._roll
        ]
        fresh = [AgedReading(0, sensor, value) for sensor, value in enumerate(given.reading)]
        for age, sensor, value in [*given.late, *fresh]:
            track = roll[sensor]
            if track.stuck and value == track.heard:
                roll[sensor] = track._replace(verdict=track.verdict if age else "stuck")
            elif abs(value) < self.screen.sieves[sensor].largest and (
                math.isnan(track.believed) or age < track.missed_steps
            ):
                roll[sensor] = SensorState("missing" if age else "good", value, value, missed_steps=age)
        self._roll = roll

    def _all_present(self) -> bool:
        heard = not any(math.isnan(track.believed) for track in self._roll)
        return heard and not self.budget.exceeded_reason(self._roll)
