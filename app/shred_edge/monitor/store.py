"""What has been heard of each run, kept within bounds for any browser that asks."""

import itertools
import json
import logging
import threading
import time
from collections import deque
from dataclasses import dataclass, field
from typing import NoReturn

from shred_bridge.config.model import TelemetrySettings
from shred_runtime.telemetry.messages import FORMAT, Json

MAX_RUNS = 16
MAX_PAYLOAD = 2 << 20
HISTORY_BYTES = 4 << 20  # of each live run

log = logging.getLogger(__name__)


@dataclass
class Run:
    number: int
    topic: str
    identity: object  # what its messages say in `run`
    about: bytes
    state: str = "live"  # or "ended", or "record"
    heard_s: float = field(default_factory=time.monotonic)
    messages: deque[bytes] = field(default_factory=deque)
    count: int = 0  # of messages, with those that are no longer kept
    size: int = 0


class RunStore:
    """Any thread may call it. `fault` says why nothing can be heard at present."""

    def __init__(self, source: str) -> None:
        self.source, self.fault = source, ""
        self._runs: dict[int, Run] = {}
        self._numbers = itertools.count(1)
        self._lock = threading.Lock()
        self._complaints: set[str] = set()

    def receive(self, topic: str, payload: bytes, retained: bool = False) -> None:
        topic, _, leaf = topic.rpartition("/")
        with self._lock:
            run = next((run for run in reversed(self._runs.values()) if run.topic == topic), None)
            if leaf == TelemetrySettings.ABOUT and not payload and run:
                run.state = "ended"
            elif payload and (message := self._read(topic, payload)):
                known = run if run and run.identity == message.get("run") else None
                if leaf == TelemetrySettings.ABOUT and known:
                    known.about, known.state = payload, "live"
                elif leaf == TelemetrySettings.ABOUT:
                    self._begin(Run(next(self._numbers), topic, message.get("run"), payload), after=run)
                elif leaf == TelemetrySettings.TICKS and known:
                    _append(known, payload)

    def add_record(self, about: bytes, message: bytes) -> None:
        run = Run(
            next(self._numbers), self.source, time.time(), about, "record", messages=deque([message]), count=1
        )
        with self._lock:
            self._begin(run, after=None)

    def overview(self) -> Json:
        with self._lock:
            now_s = time.monotonic()
            runs = [
                {
                    "number": r.number,
                    "identity": str(r.identity),
                    "topic": r.topic,
                    "state": r.state,
                    "silent_s": now_s - r.heard_s,
                }
                for r in self._runs.values()
            ]
        return {"source": self.source, "fault": self.fault, "runs": runs}

    def about(self, number: int) -> bytes | None:
        with self._lock:
            return self._runs[number].about if number in self._runs else None

    def messages(self, number: int, after: int) -> bytes | None:
        """As JSON: those that followed the first `after`, and how many there have been."""
        with self._lock:
            if (run := self._runs.get(number)) is None:
                return None
            count, fresh = run.count, list(run.messages)[max(len(run.messages) - run.count + after, 0) :]
        return b'{"count":%d,"messages":[%b]}' % (count, b",".join(fresh))

    def _begin(self, run: Run, after: Run | None) -> None:
        if after:
            after.state = "ended"
        self._runs[run.number] = run
        if len(self._runs) > MAX_RUNS:
            dullest = min(self._runs.values(), key=lambda each: (each.state == "live", each.heard_s))
            del self._runs[dullest.number]

    def _read(self, topic: str, payload: bytes) -> Json | None:
        problem = "is not shred-edge's telemetry, and is ignored"
        try:
            if len(payload) <= MAX_PAYLOAD:
                message: Json = json.loads(payload.decode(), parse_constant=_refuse)
                if message["format"] == FORMAT:
                    return message
                if message["format"] > FORMAT:
                    problem = f"has a telemetry format newer than {FORMAT}. Upgrade shred-edge"
        except (ValueError, TypeError, KeyError, RecursionError):
            pass
        if problem not in self._complaints:
            self._complaints.add(problem)
            log.warning("%r: %s.", topic, problem)
        return None


def _append(run: Run, payload: bytes) -> None:
    run.messages.append(payload)
    run.count, run.size, run.heard_s = run.count + 1, run.size + len(payload), time.monotonic()
    while run.size > HISTORY_BYTES:
        run.size -= len(run.messages.popleft())


def _refuse(constant: str) -> NoReturn:
    raise ValueError(f"{constant} is not JSON, and a browser would refuse it")
