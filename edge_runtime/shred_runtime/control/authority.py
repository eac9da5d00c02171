"""Decides whether the policy may drive: by the operator's requests, and by how it has fared."""

import math

from shred_common.operator_requests import parse_request

# After a fallback, every sensor must give this many good readings before the policy drives again. The number
# doubles with each fallback that comes soon after the last, so a flaky sensor cannot cause chattering.
RETURN_READINGS, MAX_RETURN_READINGS = 20, 1280
SETTLED_FACTOR = 10  # driving for this many times the last wait starts the doubling afresh


class Authority:
    """The policy's permission to drive, and the fault that keeps it from using that.

    Args:
        shadow: Start without permission.
        manual: After any fault, wait for an operator. After a trip, it always does.

    Attributes:
        granted: The operator wants the policy to drive.
        until_s: When that ends by itself.
        fault: Why the rig was last taken from the policy, until it has it back. Otherwise "".
        latched: Only a request clears that fault.
    """

    def __init__(self, shadow: bool, manual: bool) -> None:
        self.granted, self.fault, self.latched = not shadow, "", False
        self._manual = manual
        self.until_s = math.inf
        self._readings_needed = self._driven_steps = 0

    def obey(self, request: str, time_s: float) -> None:
        """Carry out "handover", "handback" or "resume", each of which clears a fault."""
        verb, for_s = parse_request(request)
        if verb != "resume":
            self.granted, self.until_s = verb == "handover", time_s + for_s
        self.fault, self.latched, self._readings_needed = "", False, 0

    def withdraw(self, fault: str, latch: bool = False) -> None:
        """Take the rig from the policy, which was driving."""
        doubled = (
            2 * self._readings_needed if self._driven_steps < SETTLED_FACTOR * self._readings_needed else 0
        )
        self._readings_needed = min(max(doubled, RETURN_READINGS), MAX_RETURN_READINGS)
        self.fault, self.latched, self._driven_steps = fault, latch or self._manual, 0

    def may_drive(self, time_s: float, good_readings: float) -> bool:
        """Whether the policy drives at this tick. Ask once a tick.

        Args:
            good_readings: The fewest that any sensor has given since the policy began again. 0 if it has no
                command, and infinite if there is no reason to wait.
        """
        if time_s >= self.until_s:
            self.granted, self.until_s = False, math.inf
        if not self.latched and (not self.granted or good_readings >= self._readings_needed):
            self.fault = ""
        drives = self.granted and not self.fault and good_readings > 0
        self._driven_steps += drives
        return drives
