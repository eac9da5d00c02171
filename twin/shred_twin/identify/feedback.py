"""A linear stand-in for the logged controller, which closes the loop while a twin is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shred_common.arrays import Float64
from shred_twin.identify.regression import LAGS, lagged, later, regress, share_explained
from shred_twin.signals import Log, Signals

MIN_SHARE = 0.25  # of a command's surprises that the readings must explain, for there to be feedback
MIN_FREE_ROWS = 50


@dataclass(frozen=True)
class Feedback:
    """How the logged commands would have changed, had the outputs been a little different.

    A simulation that adds this change to the logged commands is stable wherever the rig was. Its commands
    also owe nothing to the rig's noise, which is what biases a plain fit to closed-loop data.
    """

    gains: Float64  # (LAGS × (outputs + controls), controls), in scaled units

    @classmethod
    def fit(cls, logs: Sequence[Log], signals: Signals) -> "Feedback | None":
        """Regress each command, off its limits, on the readings and its own past. None for an open loop."""
        readings = [signals.reading.scaled(log.readings) for log in logs]
        commands = [signals.command.scaled(log.commands) for log in logs]
        sensors, controls, seen = len(signals.sensors), len(signals.controls), lagged(readings, 0)
        free = [off_limits(log, signals) for log in logs]
        gains, reacts = np.zeros((LAGS, len(signals.outputs) + controls, controls)), False
        for control in range(controls):
            own, its_free = ([each[:, [control]] for each in group] for group in (commands, free))
            rows = np.hstack([lagged(its_free), later(its_free)]).min(axis=1) > 0
            if rows.sum() < MIN_FREE_ROWS:  # such as a relay's command
                rows[:] = True
            if share_explained(own, seen) > MIN_SHARE:
                found, _ = regress(np.hstack([seen, lagged(own)])[rows], later(own)[rows, 0])
                by_reading = found[: LAGS * sensors].reshape(LAGS, sensors)
                gains[:, : len(signals.outputs), control] = by_reading[:, signals.outputs]
                gains[:, len(signals.outputs) + control, control] = found[LAGS * sensors : -1]
                reacts = True
        return cls(gains.reshape(-1, controls)) if reacts else None

    def step(self, memory: Float64, outputs: Float64, last_commands: Float64) -> tuple[Float64, Float64]:
        """From the changes in the outputs and in the last commands, give the next memory and change."""
        newest = len(self.gains) // LAGS
        memory = np.concatenate([outputs, last_commands, memory[..., :-newest]], axis=-1)
        return memory, memory @ self.gains


def off_limits(log: Log, signals: Signals) -> Float64:
    """(rows, controls): 1 where the logged command was free to move, and 0 where it was saturated."""
    margin = 1e-5 * signals.command.scale
    return np.where((log.commands > signals.low + margin) & (log.commands < signals.high - margin), 1.0, 0.0)
