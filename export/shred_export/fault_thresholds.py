"""Calibrating fault handling: when to distrust a reading, and for how long a forecast can replace one."""

from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shred_common.arrays import Float32, Float64
from shred_runtime.bundle.manifest import Calibration, SensorThresholds, spans
from shred_runtime.control.imputation import Imputer
from shred_runtime.control.sensor_validation import SensorState
from shred_runtime.inference.equations import Memory
from shred_runtime.inference.policy_runner import PolicyRunner

# A command is wrong once its root-mean-square error passes this share of the commands' standard deviation.
# That is the most noise that disturbed demonstrations teach a policy to recover from.
COMMAND_TOLERANCE = 0.3
# Just after a reset, the policy cannot yet know the scenario, and going safe would only reset it again.
# So there the forecast is used until the error is a whole standard deviation, as a constant command's is.
STARTUP_TOLERANCE = 1.0
TRIALS = 32
STATEFUL_SETTLING = 25  # steps: the default window, for a policy that has none
MAX_BUDGET = 250  # steps, which bounds the time that export takes
SPIKE_MARGIN = 2.0  # times the largest healthy residual
JUMP_MARGIN = 1.25  # times the largest healthy step, so that a bad forecast rejects no good reading
MIN_SPIKE = 0.5  # standard deviations, so that a forecaster trained without noise rejects no reading
REPEAT_MARGIN = 4  # times the longest healthy run of one value
SET_POINT_SHARE = 0.1  # a sensor that is constant for this share of an episode is never called stuck


class Trial(NamedTuple):
    """The rest of an episode, from the moment when sensors are lost."""

    start: int  # the step at which they are lost
    memory: Memory
    readings: Float64
    coefficients: Float32  # what the policy gave when no reading was lost


def calibrate(
    runner: PolicyRunner, episodes: Sequence[Float64], setpoints: Container[str] = ()
) -> Calibration:
    """Measure each sensor's spike and stuck thresholds, and the blind budgets.

    A blind budget is the number of steps in a row for which forecasts may stand in for readings.

    Args:
        runner: The policy, on the engine that ships. Its state is overwritten.
        episodes: The healthy readings of each validation episode, (steps, sensors).
        setpoints: The sensors that are known to be set points, in which no jump is a spike. No forecast can
            foresee their changes, so they are left out of the experiment, and get the longest budget.
    """
    manifest = runner.bundle.manifest
    traces = [runner.trace(readings) for readings in episodes]
    # No forecast precedes an episode's first reading, so that one is never validated.
    residuals = np.concatenate([(r - t.forecasts)[1:] for r, t in zip(episodes, traces, strict=True)])
    jumps = np.concatenate([np.diff(readings, axis=0) for readings in episodes])
    spreads = np.concatenate(episodes).std(axis=0)
    varies = abs(jumps).max(axis=0) > 0
    measured = np.array([name not in setpoints for name in manifest.sensors])
    screened = varies & measured
    spikes = np.maximum(SPIKE_MARGIN * abs(residuals), JUMP_MARGIN * abs(jumps)).max(axis=0)
    covariance = (residuals.T @ residuals / len(residuals) * np.outer(varies, varies)).tolist()

    shortest = min(map(len, episodes))
    settling = max(min(STATEFUL_SETTLING if runner.is_stateful else manifest.window, shortest // 10), 1)
    imputer = Imputer(covariance, settling, runner.is_stateful)
    experiment = DropoutExperiment(runner, imputer, episodes, [trace.coefficients for trace in traces])
    anywhere = experiment.trials(first=settling, share=0.75)
    joint = experiment.budget(anywhere, measured, COMMAND_TOLERANCE)
    opening = joint  # a stateful policy is trained with early gaps, and a restart would cost it more
    if not runner.is_stateful:
        anywhere = experiment.trials(first=1, share=0.75)
        opening = experiment.budget(experiment.trials(first=1, share=0), measured, STARTUP_TOLERANCE)
    alone = np.eye(len(spreads), dtype=bool)
    budgets = {
        i: experiment.budget(anywhere, alone[i], COMMAND_TOLERANCE) for i in np.flatnonzero(measured).tolist()
    }
    sensors = [
        SensorThresholds(
            spread=float(spreads[index]),
            spike=float(max(spikes[index], MIN_SPIKE * spreads[index])) if screened[index] else None,
            repeats=_max_repeats([readings[:, index] for readings in episodes]),
            usual=float(np.median(abs(residuals[:, index]))),
            budget=budgets.get(index, max(budgets.values(), default=joint)),
        )
        for index in range(len(spreads))
    ]
    return Calibration(sensors, joint, min(opening, joint), settling, covariance)


class DropoutExperiment:
    """Remove sensors at moments spread over the episodes, and measure how fast the commands go wrong.

    The experiment is in open loop: commands are compared with `coefficients`, which the policy gave for each
    episode with no reading lost.
    """

    def __init__(
        self,
        runner: PolicyRunner,
        imputer: Imputer,
        episodes: Sequence[Float64],
        coefficients: Sequence[Float32],
    ) -> None:
        self._runner, self._imputer = runner, imputer
        self._outputs = list(spans(runner.bundle.manifest.controls).values())
        commands = np.concatenate(coefficients)
        self._variances = self._mean_squares(commands - commands.mean(axis=0))
        self._episodes = list(zip(episodes, coefficients, strict=True))[:TRIALS]

    def trials(self, first: int, share: float) -> list[Trial]:
        """Make trials that start evenly from step `first` on, over this share of the rest of an episode."""
        runner, trials = self._runner, []
        for number, (readings, healthy) in enumerate(self._episodes):
            places = share * np.arange(number, TRIALS, len(self._episodes)) / TRIALS
            starts = set((first + places * (len(readings) - first)).astype(int).tolist())
            runner.reset()
            for step in range(1, max(starts) + 1):
                runner.absorb(readings[step - 1].tolist())
                if step in starts:
                    trials.append(Trial(step, runner.snapshot(), readings[step:], healthy[step:]))
        return trials

    def budget(self, trials: Sequence[Trial], lost: NDArray[np.bool_], tolerance: float) -> int:
        """Count the steps for which the commands stay within `tolerance`, with the sensors `lost` missing.

        The result is at least 1, since a window that has been reset knows less than one forecast does.
        """
        runner = self._runner
        for steps in range(MAX_BUDGET):
            errors, unfinished = [], []
            for trial in trials:
                runner.restore(trial.memory)
                states = [
                    SensorState(valid_count=trial.start, missed_steps=steps + 1)
                    if is_lost
                    else SensorState("good", value, value)
                    for is_lost, value in zip(lost, trial.readings[0].tolist(), strict=True)
                ]
                errors.append(runner.act(self._imputer(states, runner.forecast)) - trial.coefficients[0])
                runner.advance()
                if len(trial.readings) > 1:
                    unfinished.append(
                        Trial(trial.start, runner.snapshot(), trial.readings[1:], trial.coefficients[1:])
                    )
            if not (self._mean_squares(np.array(errors)) <= tolerance**2 * self._variances).all():
                return max(steps, 1)
            if not (trials := unfinished):
                return steps + 1
        return MAX_BUDGET

    def _mean_squares(self, rows: Float32) -> Float64:
        """Return the mean square of each control. POD modes are orthonormal, so no decoding is needed."""
        return np.array([np.square(rows[:, span], dtype=np.float64).mean() for span in self._outputs])


def _max_repeats(series: Sequence[Float64]) -> int | None:
    """Return how often a sensor may repeat a value before it may be stuck. None if it acts as a set point."""
    longest = 0
    for values in series:
        changes = np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan))
        run = int(np.diff(changes).max()) - 1
        if run >= SET_POINT_SHARE * len(values):
            return None
        longest = max(longest, run)
    return REPEAT_MARGIN * longest
