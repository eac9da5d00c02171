"""How far the forecast can be trusted, measured on validation episodes through the engine that ships."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shred_common.arrays import Float32, Float64
from shred_runtime.bundle.manifest import Calibration, SensorThresholds, spans
from shred_runtime.control.imputation import Imputer
from shred_runtime.control.sensor_validation import SensorState
from shred_runtime.inference.equations import Memory
from shred_runtime.inference.policy_runner import PolicyRunner

# A command is wrong once its error passes this share of the commands' spread, as a root mean square.
# That is the most noise that disturbed demonstrations teach a policy to recover from.
COMMAND_TOLERANCE = 0.3
# Just after a clean start, the policy cannot know what it faces, and giving up would only start it again.
# So there the forecast stands until it errs by the whole spread, as a constant command would.
STARTUP_TOLERANCE = 1.0
TRIALS = 32
MAX_BUDGET = 250  # steps, which bounds the time that export takes
SPIKE_MARGIN = 2.0  # times the largest healthy residual
JUMP_MARGIN = 1.25  # times the largest healthy step, so that a forecast gone astray accuses no sensor
LEAST_SPIKE = 0.5  # spreads, so that a forecaster trained without noise rejects none
REPEAT_MARGIN = 4  # times the longest healthy run of one value
SET_POINT = 0.1  # a sensor that rests for this share of an episode may rest for ever


class Trial(NamedTuple):
    """The rest of an episode, from the moment when sensors are lost."""

    start: int
    memory: Memory
    readings: Float64
    coefficients: Float32  # what the policy gave with every reading


def calibrate(runner: PolicyRunner, episodes: Sequence[Float64]) -> Calibration:
    """episodes: the readings of each, (steps, sensors)."""
    traces = [runner.trace(readings) for readings in episodes]
    # No forecast precedes an episode's first reading, so that one is never screened.
    residuals = np.concatenate([(r - t.forecasts)[1:] for r, t in zip(episodes, traces, strict=True)])
    jumps = np.concatenate([np.diff(readings, axis=0) for readings in episodes])
    spreads, varies = np.concatenate(episodes).std(axis=0), abs(jumps).max(axis=0) > 0
    spikes = np.maximum(SPIKE_MARGIN * abs(residuals), JUMP_MARGIN * abs(jumps)).max(axis=0)
    covariance = (residuals.T @ residuals / len(residuals) * np.outer(varies, varies)).tolist()

    settling = max(min(runner.bundle.manifest.window, min(map(len, episodes)) // 10), 1)
    fill = Imputer(covariance, settling)
    blindfold = DropoutExperiment(runner, fill, episodes, [trace.coefficients for trace in traces])
    everything, anywhere = np.ones(len(spreads), bool), blindfold.trials(first=1, share=0.75)
    joint = blindfold.budget(blindfold.trials(first=settling, share=0.75), everything, COMMAND_TOLERANCE)
    opening = blindfold.budget(blindfold.trials(first=1, share=0), everything, STARTUP_TOLERANCE)
    sensors = [
        SensorThresholds(
            spread=float(spreads[index]),
            spike=float(max(spikes[index], LEAST_SPIKE * spreads[index])) if varies[index] else None,
            repeats=_repeats([readings[:, index] for readings in episodes]),
            usual=float(np.median(abs(residuals[:, index]))),
            budget=blindfold.budget(anywhere, alone, COMMAND_TOLERANCE),
        )
        for index, alone in enumerate(np.eye(len(spreads), dtype=bool))
    ]
    return Calibration(sensors, joint, min(opening, joint), settling, covariance)


class DropoutExperiment:
    """Takes sensors away at moments spread over the episodes, and watches the commands stray."""

    def __init__(
        self,
        runner: PolicyRunner,
        fill: Imputer,
        episodes: Sequence[Float64],
        coefficients: Sequence[Float32],
    ) -> None:
        self._runner, self._fill = runner, fill
        self._outputs = list(spans(runner.bundle.manifest.controls).values())
        commands = np.concatenate(coefficients)
        self._variances = self._mean_squares(commands - commands.mean(axis=0))
        self._episodes = list(zip(episodes, coefficients, strict=True))[:TRIALS]

    def trials(self, first: int, share: float) -> list[Trial]:
        """They start evenly from step `first` on, over this share of what is left of an episode."""
        runner, trials = self._runner, []
        for number, (readings, sighted) in enumerate(self._episodes):
            places = share * np.arange(number, TRIALS, len(self._episodes)) / TRIALS
            starts = set((first + places * (len(readings) - first)).astype(int).tolist())
            runner.reset()
            for step in range(1, max(starts) + 1):
                runner.absorb(readings[step - 1].tolist())
                if step in starts:
                    trials.append(Trial(step, runner.snapshot(), readings[step:], sighted[step:]))
        return trials

    def budget(self, trials: Sequence[Trial], lost: NDArray[np.bool_], tolerance: float) -> int:
        """At least 1: a clean window knows less than one forecast does."""
        runner = self._runner
        for steps in range(MAX_BUDGET):
            errors, following = [], []
            for trial in trials:
                runner.restore(trial.memory)
                tracks = [
                    SensorState(valid_count=trial.start, missed_steps=steps + 1)
                    if gone
                    else SensorState("good", value, value)
                    for gone, value in zip(lost, trial.readings[0].tolist(), strict=True)
                ]
                errors.append(runner.act(self._fill(tracks, runner.forecast)) - trial.coefficients[0])
                runner.advance()
                if len(trial.readings) > 1:
                    following.append(
                        Trial(trial.start, runner.snapshot(), trial.readings[1:], trial.coefficients[1:])
                    )
            if not (self._mean_squares(np.array(errors)) <= tolerance**2 * self._variances).all():
                return max(steps, 1)
            if not (trials := following):
                return steps + 1
        return MAX_BUDGET

    def _mean_squares(self, rows: Float32) -> Float64:
        """Of each control output. POD modes are orthonormal, so this is that of the field."""
        return np.array([np.square(rows[:, span], dtype=np.float64).mean() for span in self._outputs])


def _repeats(series: Sequence[Float64]) -> int | None:
    longest = 0
    for values in series:
        changes = np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan))
        run = int(np.diff(changes).max()) - 1
        if run >= SET_POINT * len(values):
            return None
        longest = max(longest, run)
    return REPEAT_MARGIN * longest
