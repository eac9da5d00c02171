"""Keeps the incumbent controller's newest command for each actuator, and knows when it has gone silent."""

import math
from collections.abc import Mapping

from shred_bridge.config.model import Incumbent

TIMEOUT_PERIODS, MIN_TIMEOUT_S = 3.5, 0.25  # the default, which is the longer of the two
RETURN_TIMEOUTS = 2  # after a silence, it must keep sending for this many timeouts before it drives again


class IncumbentCommand:
    """One actuator's command from the incumbent.

    Attributes:
        value: The command that stands now, or NaN while the incumbent is silent.
        awaited: Nothing has come yet, and the run is too young for that to be a silence.
    """

    def __init__(self, settings: Incumbent, period_s: float) -> None:
        self.value, self.awaited = math.nan, True
        self._timeout_s = settings.timeout_s or max(TIMEOUT_PERIODS * period_s, MIN_TIMEOUT_S)
        if settings.direct:  # the actuator keeps its last command, whatever we make of the silence
            self._timeout_s = math.inf
        self._newest = self._heard_s = math.nan
        self._trusted_from_s = -math.inf

    def update(self, time_s: float, arrived: float) -> None:
        """Take one tick's value, which is NaN if none arrived."""
        if math.isfinite(arrived):
            if self._trusted_from_s == math.inf:
                self._trusted_from_s = time_s + RETURN_TIMEOUTS * self._timeout_s
            self._newest, self._heard_s = arrived, time_s
        elif time_s - self._heard_s > self._timeout_s:
            self._trusted_from_s = math.inf
        self.value = self._newest if time_s >= self._trusted_from_s else math.nan
        self.awaited = math.isnan(self._newest) and time_s <= self._timeout_s


def standing_commands(
    commands: Mapping[str, IncumbentCommand], time_s: float, arrived: Mapping[str, float]
) -> dict[str, float]:
    """Update each actuator's command with this tick's, and return those that stand."""
    for name, command in commands.items():
        command.update(time_s, arrived.get(name, math.nan))
    return {name: command.value for name, command in commands.items() if not math.isnan(command.value)}
