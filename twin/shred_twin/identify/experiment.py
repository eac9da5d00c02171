"""The experiment that would make logs informative, sized from those that are not."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shred_common.arrays import Float64
from shred_common.atomic import new_file
from shred_common.number_text import number_text
from shred_data.tables.column_names import escape_formula
from shred_twin.identify.roles import response_steps
from shred_twin.plant import logged_controller
from shred_twin.signals import Log
from shred_twin.twin import Twin

STEPS_EACH = 12  # for each signal that is moved
HOLD_RESPONSES, MIN_HOLD = 4, 30  # how long a level is held on average: in response times, and in steps
NOISE_MULTIPLE, REST_MULTIPLE = 15, 8  # a step is this many times a sensor's noise, and its wander at rest
HEADROOM_SHARE = 0.8  # of the distance from a command's mean to its nearer limit


@dataclass(frozen=True)
class Experiment:
    """Independent random steps: in the set points if there are any, and else added to the commands."""

    in_setpoints: bool
    names: list[str]
    centres: Float64
    amplitudes: Float64  # either way from the centre
    period_s: float
    levels: Float64  # (steps, signals), from -1 to 1

    @classmethod
    def design(cls, twin: Twin, logs: Sequence[Log]) -> "Experiment":
        signals = twin.signals
        slowest = max(twin.response_steps, response_steps([log.commands for log in logs]))
        hold = max(HOLD_RESPONSES * slowest, MIN_HOLD)
        headroom = np.minimum(signals.command.offset - signals.low, signals.high - signals.command.offset)
        if in_setpoints := bool(twin.controller and len(signals.tracked) >= len(signals.controls)):
            names, centres = signals.names(signals.setpoints), signals.reading.offset[signals.setpoints]
            amplitudes = _setpoint_steps(twin, logs, HEADROOM_SHARE * headroom)
        else:
            names = signals.controls
            centres = np.zeros(len(names)) if twin.controller else signals.command.offset
            moving = np.ptp(np.vstack([log.applied for log in logs]), axis=0) > 0
            amplitudes = np.where(moving, 2 * signals.command.scale, abs(signals.command.offset) / 10)
            amplitudes = np.minimum(amplitudes, np.where(headroom > 0, HEADROOM_SHARE * headroom, np.inf))
        return cls(in_setpoints, names, centres, amplitudes, twin.period_s, _random_steps(len(names), hold))

    @property
    def duration_s(self) -> float:
        return len(self.levels) * self.period_s

    @property
    def text(self) -> str:
        moves = " and ".join(
            f"{name} by up to ±{number_text(size, 2)}"
            + (f" around {number_text(centre, 3)}" if centre else "")
            for name, centre, size in zip(self.names, self.centres, self.amplitudes, strict=True)
        )
        how = "With the controller running, step" if self.in_setpoints else "Step"
        added = (
            ""
            if self.centres.any() or self.in_setpoints
            else (
                " Add these steps to the controller's commands, log the sum too, and name it with --applied."
            )
        )
        return f"{how} {moves}, for {number_text(self.duration_s, 2)} s.{added}"

    def write(self, path: Path) -> None:
        """Write a row for each step of the loop: its time, and then each signal's value."""
        table = np.column_stack(
            [self.period_s * np.arange(len(self.levels)), self.centres + self.amplitudes * self.levels]
        )
        with new_file(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["time_s", *map(escape_formula, self.names)])
            writer.writerows([f"{value:.9g}" for value in row] for row in table)


def _setpoint_steps(twin: Twin, logs: Sequence[Log], headroom: Float64) -> Float64:
    """Steps that stand clear of the noise and of the loop's own wander, but do not saturate the commands."""
    signals = twin.signals
    noise = np.hypot(twin.noise.deviation, twin.noise.resolution / np.sqrt(12))
    noise = noise[[signals.outputs.index(index) for index in signals.tracked]]
    wander = 1.5 * np.median(abs(np.vstack([signals.errors(log.readings) for log in logs])), axis=0)
    # The response to a reading shows the controller's gain, even if the set point never moved in the logs.
    kicks = []
    for reading in signals.tracked:
        nudged = (
            signals.reading.offset + np.eye(len(signals.sensors))[reading] * signals.reading.scale[reading]
        )
        pair = [logged_controller(twin)(each) for each in (nudged, signals.reading.offset)]
        kicks.append(abs(pair[0] - pair[1]) / signals.reading.scale[reading] + 1e-30)
    largest = (headroom / np.array(kicks)).min(axis=1)
    least = np.maximum(NOISE_MULTIPLE * noise, 1e-3 * abs(signals.reading.offset[signals.tracked]))
    return np.asarray(np.maximum(np.minimum(REST_MULTIPLE * wander, largest), least))


def _random_steps(signals: int, hold: int) -> Float64:
    """Levels that alternate in sign. Each is kept for a random time, so no signal mirrors another."""
    rng, steps, columns = np.random.default_rng(0), STEPS_EACH * hold * signals, []
    for _ in range(signals):
        count = 2 * steps // hold + 2
        levels = rng.uniform(0.5, 1, count) * (-1.0) ** np.arange(count)
        columns.append(np.repeat(levels, rng.integers(hold // 2 + 1, 3 * hold // 2, count))[:steps])
    return np.column_stack(columns)
