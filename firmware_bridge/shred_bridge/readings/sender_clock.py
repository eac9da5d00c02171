"""Map a device's timestamps to the local clock, through drift, delays, restarts and wrap-around.

Stamps that suddenly fall behind mean either that the link has begun to delay readings, or that the device's
clock has changed. `docs/concepts/sensor-faults.md` lists how the two are told apart.
"""

import logging
import math

from shred_bridge.channels import UNITS_S, Sensor

MAX_DRIFT = 0.02  # the most that two clocks' rates may differ. An Arduino's resonator is good to 0.005
COUNTER_BITS = (8, 16, 24, 31, 32)  # widths at which a wrap-around is recognised at once
CONFIRM_STEPS = 1.5  # for which a new clock must keep pace with ours. A replayed backlog comes faster
UNCERTAIN_CONFIRM_S = 30.0  # the same, where the stamps could also be those of a delayed link
MAX_STEADY_DELAY_S = 1.0  # a link may well hold a shorter delay for ever

log = logging.getLogger(__name__)


class SenderClock:
    """One sender's clock. One-way latency cannot be measured, so the smallest delay seen is taken as zero.

    Args:
        sensor: One that is stamped by this clock, which gives its unit.
        period_s: The control period.
        max_age_s: A reading that is older is of no use.

    Attributes:
        newest: The highest stamp accepted since the clock last changed.
    """

    def __init__(self, sensor: Sensor, period_s: float, max_age_s: float) -> None:
        self.newest = -math.inf
        self._name, self._unit_s = sensor.name, UNITS_S.get(sensor.stamp_unit, period_s)
        self._period_s, self._max_age_s = period_s, max_age_s
        self._offset_s = self._heard_s = math.nan
        self._interval_s = period_s  # between the last two new stamps
        self._lag_s = 0.0  # of the last message
        # The current run of messages with one and the same lag: when it began, and that lag.
        self._run_start_s = self._run_lag_s = 0.0
        self._went_back = False  # the run began with a stamp that was not new
        self._confirm_s = math.inf  # how long any other run must last to count as a new clock

    def can_resolve(self, stamp: float) -> bool:
        """Whether a float of this size can tell one step from the next."""
        return math.ulp(stamp * self._unit_s) < self._period_s / 4

    def to_local(self, stamp: float, now_s: float) -> float | None:
        """Return when a reading was taken, on the local clock, or None if it is too old to use."""
        period_s, stamp_s = self._period_s, stamp * self._unit_s
        if math.isnan(self._offset_s):
            self._offset_s, self._heard_s = now_s - stamp_s, now_s
        lag_s, lag_before_s = now_s - stamp_s - self._offset_s, self._lag_s
        silence_s = now_s - self._heard_s
        slack_s = MAX_DRIFT * silence_s
        self._follow_run(stamp, lag_s, now_s, silence_s)
        self._lag_s, self._heard_s = lag_s, now_s

        tolerance_s = period_s / 2 + slack_s
        if lag_s > tolerance_s and (
            self._has_wrapped(stamp, lag_s, tolerance_s) or self._is_new_clock(now_s)
        ):
            self.newest, shift_s = stamp, lag_s
        elif lag_s - slack_s > self._max_age_s:
            return None
        elif lag_s < -tolerance_s:
            if lag_before_s >= -period_s / 2:  # one stamp from the future may be a wrong digit
                return now_s
            shift_s = max(lag_s, lag_before_s)
        elif lag_s <= slack_s:  # on time, within what drift can explain
            shift_s = lag_s
        else:  # late. Drift is gradual, so correct only a fraction of a step, and count the rest as delay
            shift_s = min(max(math.remainder(lag_s, period_s), -slack_s), slack_s)
        self._offset_s += shift_s
        self._lag_s -= shift_s
        self._run_lag_s -= shift_s
        if self._lag_s <= tolerance_s:
            self._went_back, self._confirm_s = False, math.inf
        if stamp > self.newest > -math.inf:
            self._interval_s = (stamp - self.newest) * self._unit_s
        self.newest = max(self.newest, stamp)
        return min(stamp_s + self._offset_s, now_s)

    def _follow_run(self, stamp: float, lag_s: float, now_s: float, silence_s: float) -> None:
        """Begin a new run if this message does not keep pace with the current one."""
        jump_s = abs(lag_s - self._lag_s) - MAX_DRIFT * silence_s
        creep_s = abs(lag_s - self._run_lag_s) - MAX_DRIFT * (now_s - self._run_start_s)
        if max(jump_s, creep_s) <= self._period_s / 2:
            return
        self._run_start_s, self._run_lag_s, self._went_back = now_s, lag_s, stamp <= self.newest
        # Only the first message after usable ones, or after a silence, shows how the lag came about.
        if self._lag_s <= self._max_age_s or silence_s > MAX_STEADY_DELAY_S + 2 * self._interval_s:
            self._confirm_s = self._time_to_confirm(stamp, lag_s, silence_s)

    def _time_to_confirm(self, stamp: float, lag_s: float, silence_s: float) -> float:
        """How long stamps that have fallen behind, yet not gone back, must keep pace to be a new clock's."""
        advance_s = (stamp - self.newest) * self._unit_s
        follows_on = abs(advance_s - self._interval_s) <= max(self._interval_s, self._period_s) / 2
        # After a reboot the stamp is the uptime, which fits in the silence. The margin is for a fast clock.
        may_have_rebooted = silence_s > MAX_STEADY_DELAY_S and 0 <= stamp * self._unit_s <= 2 * silence_s
        if may_have_rebooted and not follows_on:
            return CONFIRM_STEPS * self._period_s
        if lag_s > max(self._max_age_s, MAX_STEADY_DELAY_S) and (may_have_rebooted or not follows_on):
            return UNCERTAIN_CONFIRM_S
        return math.inf

    def _is_new_clock(self, now_s: float) -> bool:
        """Whether the current run has lasted long enough. Warns if it could have been a delay all along."""
        confirm_s = CONFIRM_STEPS * self._period_s if self._went_back else self._confirm_s
        if now_s - self._run_start_s <= confirm_s:
            return False
        if confirm_s == UNCERTAIN_CONFIRM_S:
            log.warning(
                "%s: its stamps have been a steady %.3g s behind for %g s. That is taken for a change of the "
                "device's clock, and its readings are used again. If the link delays them, stop the run.",
                *(self._name, self._lag_s, confirm_s),
            )
        return True

    def _has_wrapped(self, stamp: float, lag_s: float, tolerance_s: float) -> bool:
        """Whether the stamp is on time, but for the range of a counter that has just overflowed."""
        return stamp < self.newest and any(
            self.newest < 2**bits and abs(lag_s - 2**bits * self._unit_s) <= tolerance_s
            for bits in COUNTER_BITS
        )
