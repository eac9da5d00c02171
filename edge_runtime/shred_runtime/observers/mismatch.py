"""Warns when the rig has stopped behaving as the forecaster and the training data say.

Two residuals of each reading are smoothed, and compared with the most that healthy data showed. One is from
the forecast, and grows when the loop as a whole moves strangely. The other is from a linear model of how the
plant answers its commands, and shows an actuator or a load that has changed even while feedback hides it.
"""

import logging
import math
from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from shred_bridge.channels import Actuator
from shred_common.arrays import Float64
from shred_runtime.bundle.manifest import Manifest
from shred_runtime.control.supervisor import Supervisor, Tick
from shred_runtime.observers.base import Observer, TickReport

LAGS = 8  # the rows of readings and commands from which the model predicts
SMOOTHING = 0.1  # the weight of each new residual
SETTLING_STEPS = 25  # after the policy starts from a clean memory, in which its commands are at their worst
PERSISTENCE = 3  # steps in a row beyond the limit, for a warning
QUIET_STEPS = 100  # within the limits, for it to end
BATCH_S, MAX_BATCH = 0.2, 16  # ticks are judged together, since that costs little more than judging one

log = logging.getLogger(__name__)


def past_rows(rows: Float64) -> Float64:
    """For each row after the first `LAGS`, those before it, side by side and oldest first."""
    return sliding_window_view(rows[:-1], (LAGS, rows.shape[1])).reshape(len(rows) - LAGS, -1)


def model_commands(manifest: Manifest) -> int:
    """How many command values the model reads: all of them, or none if any is a field."""
    controls = manifest.controls
    return 0 if any(output.compressed for output in controls) else sum(output.size for output in controls)


class MismatchMonitor(Observer):
    """Judges the ticks at which the policy has readings, whoever drives. It only warns, and changes nothing.

    Attributes:
        warning: What is amiss now, or "". Any thread may read it.
        onsets_s: The time at which each warning began.
    """

    def __init__(self, supervisor: Supervisor) -> None:
        manifest, rigfile = supervisor.manifest, supervisor.rigfile
        assert manifest.mismatch
        self.warning, self.onsets_s = "", list[float]()
        self._sensors, self._commands = manifest.sensors, model_commands(manifest)
        own = {name: Actuator(name, "", name) for name in manifest.control_ranks}
        self._places = _places(manifest, rigfile.actuators if rigfile else own) if self._commands else {}
        self._weights, self._limits = (
            np.array(manifest.mismatch["weights"]),
            np.array(manifest.mismatch["limits"]),
        )
        self._batch = min(max(int(BATCH_S / manifest.period_s), 1), MAX_BATCH)
        ages = np.subtract.outer(np.arange(self._batch), np.arange(self._batch))
        self._smoother = np.tril(SMOOTHING * (1 - SMOOTHING) ** abs(ages))
        self._decay = (1 - SMOOTHING) ** np.arange(1, self._batch + 1)[:, None]
        self._ticks: list[Tick] = []
        self._rows = np.full((LAGS, len(self._sensors) + self._commands), np.nan)
        self._smoothed = np.zeros(self._limits.size)
        self._steps_run = self._steps_beyond = self._steps_within = 0

    def on_tick(self, report: TickReport) -> None:
        self._ticks.append(report.tick)
        if len(self._ticks) == self._batch:
            ticks, self._ticks = self._ticks, []
            shares = abs(self._smooth(self._residuals(ticks))) / self._limits.ravel()
            for tick, share, worst in zip(
                ticks, shares.max(axis=1).tolist(), shares.argmax(axis=1), strict=True
            ):
                self._judge(tick, share, int(worst))

    def _residuals(self, ticks: list[Tick]) -> Float64:
        """(ticks, 2 × sensors). NaN for a tick that does not follow `LAGS` good readings of every sensor."""
        sensors = len(self._sensors)
        new = np.full((len(ticks), self._rows.shape[1] + sensors), np.nan)
        for row, tick in zip(new, ticks, strict=True):
            self._steps_run = self._steps_run + 1 if len(tick.forecast) else 0
            if self._steps_run > SETTLING_STEPS and tick.verdicts.count("good") == sensors:
                row[:sensors], row[-sensors:] = tick.used, tick.forecast
                for name, places in self._places.items():
                    row[places] = tick.commands.get(name, math.nan)
        rows = np.vstack([self._rows, new[:, :-sensors]])
        self._rows, readings, past = rows[-LAGS:], new[:, :sensors], past_rows(rows)
        settled = 0 * past[:, :: rows.shape[1]].sum(axis=1, keepdims=True)
        from_model = readings - past @ self._weights[:-1] - self._weights[-1]
        return np.hstack([readings - new[:, -sensors:] + settled, from_model])

    def _smooth(self, residuals: Float64) -> Float64:
        # No one step may raise a warning by itself, as a knock on the rig would.
        most = self._limits.ravel() * 0.9 / SMOOTHING
        residuals = np.where(np.isnan(residuals), 0, residuals).clip(-most, most)
        smoothed: Float64 = self._smoother @ residuals + self._decay * self._smoothed
        self._smoothed = smoothed[-1]
        return smoothed

    def _judge(self, tick: Tick, share: float, worst: int) -> None:
        beyond = share > 1
        self._steps_beyond = self._steps_beyond + 1 if beyond else 0
        self._steps_within = 0 if beyond or not len(tick.forecast) else self._steps_within + 1
        if self._steps_beyond >= PERSISTENCE and not self.warning:
            from_model, sensor = divmod(worst, len(self._sensors))
            how = (
                "answer the commands as it did in training"
                if from_model
                else "move as the forecaster expects"
            )
            self.warning = f"{self._sensors[sensor]} does not {how}"
            self.onsets_s.append(tick.input.time_s)
            log.warning(
                "The rig has changed: %s (at %.3f s). Look for a dead or reversed actuator, swapped "
                "sensors, or a new load.",
                self.warning,
                tick.input.time_s,
            )
        elif self.warning and self._steps_within >= QUIET_STEPS:
            self.warning = ""
            log.warning("The rig behaves as in training again (at %.3f s).", tick.input.time_s)


def _places(manifest: Manifest, actuators: Mapping[str, Actuator]) -> dict[str, list[int]]:
    """Where each actuator's values stand in a row. A weighted sum has no place, and leaves the model idle."""
    starts, start = {}, len(manifest.sensors)
    for output in manifest.controls:
        starts[output.name], start = start, start + output.size
    return {
        name: [starts[each.output] + i for i in each.index or range(manifest.control_ranks[each.output])]
        for name, each in actuators.items()
        if not each.weights
    }
