"""Counts a run's modes and sensor faults, and warns the operator of them without flooding the log."""

import logging
import math
import operator
from collections import Counter, defaultdict, deque

from shred_runtime.control.sensor_validation import SensorValidator
from shred_runtime.control.supervisor import CONTROL_MODES, Supervisor, Tick
from shred_runtime.observers.absence import SETTLING_READINGS, Absence
from shred_runtime.observers.base import Observer, TickReport
from shred_runtime.results import EventCounts

LOG_EVERY_S = 60.0  # for each kind of event and each sensor
MAX_CHANGES_LOGGED = 5  # in that time, of going away or going safe. One more is logged later, if it lasts
WAITING_WARNING_S = 5.0  # before a sensor that has not reported is named

log = logging.getLogger(__name__)


class EventLog(Observer):
    """Counts and logs changes of mode, sensors that go away and return, and readings that are suspect."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._names, self._validators = supervisor.manifest.sensors, supervisor.validator.sensors
        self._supervisor, self._budget, self._mode = supervisor, supervisor.budget, supervisor.mode
        self._lows = [validator.low for validator in self._validators]
        self._highs = [validator.high for validator in self._validators]
        self._absences = [Absence() for _ in self._names]
        self._logged_away: set[str] = set()
        self._modes: Counter[str] = Counter()
        self._readings = self._late = self._healthy_ticks = 0
        self._events: dict[str, Counter[str]] = {kind: Counter() for kind in ("spike", "stuck", "unfamiliar")}
        self._logged_s: defaultdict[tuple[str, str], deque[float]] = defaultdict(deque)
        self._warned_of_safe = self._warned_of_loss = False

    def on_tick(self, report: TickReport) -> None:
        tick = report.tick
        self._modes[tick.mode] += 1
        if self._is_routine(tick):
            self._readings += len(self._names)
            return
        self._late += len(tick.input.late)
        self._healthy_ticks = (
            self._healthy_ticks + 1 if tick.verdicts.count("good") == len(self._names) else 0
        )
        if self._healthy_ticks <= SETTLING_READINGS:
            self._note_absences(tick)
        self._note_loss(tick)
        self._note_mode(tick)
        rows = zip(self._names, self._validators, tick.input.reading, tick.verdicts, strict=True)
        for name, validator, value, verdict in rows:
            self._readings += not math.isnan(value)
            if verdict == "spike":
                self._note(tick, verdict, name, f"{value:g} is too far from the forecast, which stands in")
            elif verdict == "stuck":
                self._note(tick, verdict, name, f"seems stuck at {value:g}. If it is not, set screen = false")
            elif verdict == "good" and not validator.low <= value <= validator.high:
                self._note_range(tick, name, validator, value)
        for _, sensor, value in tick.input.late:
            self._note_range(tick, self._names[sensor], self._validators[sensor], value)

    def summary(self) -> EventCounts:
        spike, stuck = self._events["spike"], self._events["stuck"]
        return {
            "modes": dict(self._modes),
            "readings": self._readings,
            "late": self._late,
            "rejected": spike.total() + stuck.total(),
            "spike": dict(spike),
            "stuck": dict(stuck),
            "unfamiliar": dict(self._events["unfamiliar"]),
        }

    def _is_routine(self, tick: Tick) -> bool:
        """Whether this is one more of a run of healthy ticks in control, with nothing to count or say."""
        if tick.mode != "live" or self._mode != "live" or self._healthy_ticks <= SETTLING_READINGS:
            return False
        if tick.input.late or tick.input.request or self._warned_of_safe or self._warned_of_loss:
            return False
        reading = tick.input.reading
        in_range = all(map(operator.le, self._lows, reading)) and all(map(operator.le, reading, self._highs))
        return in_range and not self._budget.loss.lossy

    def _note_absences(self, tick: Tick) -> None:
        late = {sensor for _, sensor, value in tick.input.late if math.isfinite(value)}
        gone, back = [], []
        for sensor, (name, verdict) in enumerate(zip(self._names, tick.verdicts, strict=True)):
            away = self._absences[sensor].update(verdict in ("good", "spike") or sensor in late)
            if name in self._logged_away:
                if not away:
                    back.append(name)
            elif away and self._may_log(tick, "away", name, MAX_CHANGES_LOGGED):
                gone.append(name)
        if gone:
            log.warning("%s: gone, with no good reading (at %.3f s).", ", ".join(gone), tick.input.time_s)
            self._logged_away.update(gone)
        if back:
            log.warning("%s: back (at %.3f s).", ", ".join(back), tick.input.time_s)
            self._logged_away.difference_update(back)

    def _note_loss(self, tick: Tick) -> None:
        """Say so when scattered loss keeps control from resuming, since the sensors then seem to be back."""
        if not (lossy := self._budget.loss.lossy):
            self._warned_of_loss = False
        elif not self._warned_of_loss and self._may_log(tick, "lossy"):
            message = (
                "%s: most readings are being lost (at %.3f s). Control needs half of them. Check the link."
            )
            log.warning(message, ", ".join(self._names[sensor] for sensor in lossy), tick.input.time_s)
            self._warned_of_loss = True

    def _note_mode(self, tick: Tick) -> None:
        time_s = tick.input.time_s
        if tick.input.request.startswith("hand") and tick.refusal:
            log.warning("Refused `%s` at %.3f s: %s.", tick.input.request, time_s, tick.refusal)
        if not self._supervisor.latched:
            is_news = tick.mode == "safe" and not self._warned_of_safe
            warn_of_safe = is_news and self._may_log(tick, "safe", times=MAX_CHANGES_LOGGED)
        else:  # the operator must act, so the warning is never held back
            warn_of_safe = tick.mode == "safe" and self._mode != "safe"
        way = (
            "on SIGUSR1, or `shred-edge resume`"
            if self._supervisor.latched
            else "once every sensor and actuator is back"
        )
        if warn_of_safe:
            log.warning("Safe at %.3f s: %s. Control resumes %s.", time_s, tick.reason, way)
            self._warned_of_safe = True
        elif tick.mode in ("shadow", "fallback") and tick.mode != self._mode:
            why = (
                f": {tick.reason}. The policy drives {way}" if tick.reason else ", with the policy in shadow"
            )
            log.warning("The incumbent drives from %.3f s%s.", time_s, why)
            self._warned_of_safe = False
        elif tick.mode in CONTROL_MODES and self._mode in ("shadow", "fallback"):
            log.warning("The policy drives from %.3f s.", time_s)
        elif self._warned_of_safe and tick.mode in CONTROL_MODES:
            log.warning("In control again at %.3f s, from a clean window.", time_s)
            self._warned_of_safe = False
        elif tick.mode == "waiting" and time_s >= WAITING_WARNING_S and self._may_log(tick, "waiting"):
            log.warning(
                "Waiting to hear from %s.", ", ".join([*tick.unheard, *tick.input.actuators_with("lost")])
            )
        self._mode = tick.mode

    def _note_range(self, tick: Tick, name: str, validator: SensorValidator, value: float) -> None:
        if not validator.in_training_range(value):
            seen = f"about {validator.low:.3g} to {validator.high:.3g}"
            what = f"{value:g} is outside the range that training saw, {seen}"
            self._note(tick, "unfamiliar", name, what)

    def _note(self, tick: Tick, kind: str, name: str, what: str) -> None:
        self._events[kind][name] += 1
        if self._may_log(tick, kind, name):
            count = self._events[kind][name]
            log.warning("%s: %s (at %.3f s, %d so far).", name, what, tick.input.time_s, count)

    def _may_log(self, tick: Tick, kind: str, name: str = "", times: int = 1) -> bool:
        """True at most this many `times` in `LOG_EVERY_S` of the run's time, for each kind and name."""
        logged_s = self._logged_s[kind, name]
        if len(logged_s) == times:
            if tick.input.time_s - logged_s[0] < LOG_EVERY_S:
                return False
            logged_s.popleft()
        logged_s.append(tick.input.time_s)
        return True
