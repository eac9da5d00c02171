"""What an operator should know of a supervisor's ticks: counted, and logged without flooding."""

import logging
import math
from collections import Counter
from typing import Any

from shred_runtime.control.sensor_validation import SensorValidator
from shred_runtime.control.supervisor import Supervisor, Tick

LOG_EVERY_S = 60.0
WAITING_S = 5.0  # before a sensor that has not been heard is named

log = logging.getLogger(__name__)


class EventLog:
    def __init__(self, supervisor: Supervisor) -> None:
        self.modes: Counter[str] = Counter()
        self.readings = self.late = 0
        self._supervisor, self._mode = supervisor, supervisor.mode
        self._events: dict[str, Counter[str]] = {kind: Counter() for kind in ("spike", "stuck", "unfamiliar")}
        self._logged_s: dict[tuple[str, str], float] = {}
        self._told_of_safe = False

    def __call__(self, tick: Tick) -> None:
        self.modes[tick.mode] += 1
        self.late += len(tick.input.late)
        self._note_mode(tick)
        names, sieves = self._supervisor.manifest.sensors, self._supervisor.screen.sieves
        for name, sieve, value, verdict in zip(names, sieves, tick.input.reading, tick.verdicts, strict=True):
            self.readings += not math.isnan(value)
            if verdict == "spike":
                self._note(tick, verdict, name, f"{value:g} is too far from the forecast, which stands in")
            elif verdict == "stuck":
                self._note(tick, verdict, name, f"seems stuck at {value:g}. If it is not, set screen = false")
            elif verdict == "good":
                self._note_range(tick, name, sieve, value)
        for _, sensor, value in tick.input.late:
            self._note_range(tick, names[sensor], sieves[sensor], value)

    def summary(self) -> dict[str, Any]:
        events = {kind: dict(counts) for kind, counts in self._events.items()}
        rejected = sum(self._events["spike"].values()) + sum(self._events["stuck"].values())
        return {
            "modes": dict(self.modes),
            "readings": self.readings,
            "late": self.late,
            "rejected": rejected,
            **events,
        }

    def text(self) -> str:
        modes = ", ".join(f"{count} {mode}" for mode, count in self.modes.items())
        return f"{modes or 'none'}; {self.summary()['rejected']} of {self.readings} readings rejected"

    def _note_mode(self, tick: Tick) -> None:
        supervisor, time_s = self._supervisor, tick.input.time_s
        if (
            tick.mode == "safe"
            and self._mode != "safe"
            and (not supervisor.automatic or self._due(tick, "safe", ""))
        ):
            way = "once every sensor is heard again" if supervisor.automatic else "on SIGUSR1"
            log.warning("Safe at %.3f s: %s. Control resumes %s.", time_s, supervisor.reason, way)
            self._told_of_safe = True
        elif supervisor.in_control and self._told_of_safe:
            log.warning("In control again at %.3f s, from a clean window.", time_s)
            self._told_of_safe = False
        elif tick.mode == "waiting" and time_s >= WAITING_S and self._due(tick, "waiting", ""):
            log.warning("Waiting to hear from %s.", ", ".join(supervisor.unheard()))
        self._mode = tick.mode

    def _note_range(self, tick: Tick, name: str, sieve: SensorValidator, value: float) -> None:
        if not sieve.is_familiar(value):
            seen = f"about {sieve.low:.3g} to {sieve.high:.3g}"
            self._note(tick, "unfamiliar", name, f"{value:g} is outside the range that training saw, {seen}")

    def _note(self, tick: Tick, kind: str, name: str, what: str) -> None:
        self._events[kind][name] += 1
        if self._due(tick, kind, name):
            log.warning(
                "%s: %s (at %.3f s, %d so far).", name, what, tick.input.time_s, self._events[kind][name]
            )

    def _due(self, tick: Tick, kind: str, name: str) -> bool:
        if tick.input.time_s - self._logged_s.get((kind, name), -math.inf) < LOG_EVERY_S:
            return False
        self._logged_s[kind, name] = tick.input.time_s
        return True
