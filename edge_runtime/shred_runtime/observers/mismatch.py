"""Warns when the rig has stopped behaving as the forecaster and the training data say.

Two residuals of each reading are smoothed, and compared with the most that healthy data showed. One is from
the forecast, and grows when the loop as a whole moves strangely. The other is from a linear model of how the
plant answers its commands, and shows an actuator or a load that has changed even while feedback hides it.
"""

import logging
import math
import operator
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
MAX_STEP = 0.9  # of a limit, so that no one step raises a warning by itself, as a knock on the rig would
SETTLING_STEPS = 25  # after the policy starts from a clean memory, in which its commands are at their worst
PERSISTENCE = 3  # steps in a row beyond the limit, for a warning
QUIET_STEPS = 100  # within the limits, for it to end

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
        self._weights = np.array(manifest.mismatch["weights"])  # the last row is the constant
        self._limits: list[float] = np.ravel(manifest.mismatch["limits"]).tolist()
        self._blank_row = [math.nan] * (len(self._sensors) + self._commands)
        self._past = self._blank_row * LAGS  # as `past_rows` has them
        self._shares = [0.0] * len(self._limits)  # each smoothed residual, as a share of its limit
        self._steps_run = self._good_steps = self._steps_beyond = self._steps_within = 0

    def on_tick(self, report: TickReport) -> None:
        tick, shares = report.tick, self._shares
        for index, residual in enumerate(self._residuals(tick)):
            step = SMOOTHING * residual / self._limits[index]
            if not -MAX_STEP <= step <= MAX_STEP:
                step = 0.0 if math.isnan(step) else math.copysign(MAX_STEP, step)
            shares[index] = (1 - SMOOTHING) * shares[index] + step
        self._judge(tick, beyond=max(shares) > 1 or min(shares) < -1)

    def _residuals(self, tick: Tick) -> list[float]:
        """From the forecast, then from the model. NaN unless the last `LAGS` readings were good too."""
        self._steps_run = self._steps_run + 1 if len(tick.forecast) else 0
        is_good = self._steps_run > SETTLING_STEPS and tick.verdicts.count("good") == len(self._sensors)
        self._good_steps = self._good_steps + 1 if is_good else 0
        past, reading = self._past, tick.used.tolist()
        row = reading + self._blank_row[len(reading) :]
        for name, places in self._places.items():
            if name in tick.commands:
                for place, value in zip(places, tick.commands[name].tolist(), strict=True):
                    row[place] = value
        self._past = past[len(row) :] + row
        if self._good_steps <= LAGS:
            return [math.nan] * len(self._limits)
        modelled = np.dot([*past, 1.0], self._weights).tolist()
        return list(map(operator.sub, reading + reading, [*tick.forecast, *modelled]))

    def _judge(self, tick: Tick, beyond: bool) -> None:
        self._steps_beyond = self._steps_beyond + 1 if beyond else 0
        self._steps_within = 0 if beyond or not len(tick.forecast) else self._steps_within + 1
        if self._steps_beyond >= PERSISTENCE and not self.warning:
            from_model, sensor = divmod(int(np.abs(self._shares).argmax()), len(self._sensors))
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
