"""Keeps the telemetry of recent runs in bounded memory, for any browser that asks."""

import itertools
import json
import logging
import math
import threading
import time
from collections import deque
from dataclasses import dataclass, field
from typing import NoReturn

from shred_bridge.config.model import TelemetrySettings
from shred_runtime.telemetry.messages import FORMAT, Json

MAX_RUNS = 16
MAX_PAYLOAD_BYTES = 2 << 20
HISTORY_BYTES = 4 << 20  # of each live run
CLOCK_TOLERANCE = 0.1  # by which a rig's clock may run slower than ours

log = logging.getLogger(__name__)


@dataclass
class Run:
    """One run's `about` message, and its latest `ticks` messages, as they were received."""

    number: int  # in the page's URLs
    topic: str
    identity: object  # what its messages say in `run`
    about: bytes
    state: str = "live"  # or "ended", or "record"
    heard_s: float = field(default_factory=time.monotonic)  # when its last message was sent, on our clock
    uptime_s: float = math.nan  # the same moment on the rig's clock, if that is known
    messages: deque[bytes] = field(default_factory=deque)
    count: int = 0  # of messages, with those that are no longer kept
    size: int = 0  # of those that are kept, in bytes


class RunStore:
    """The runs that one source has reported. Any thread may call it.

    Attributes:
        source: The broker's URL, or the record's name.
        fault: Why nothing can be received at present, or "".
    """

    def __init__(self, source: str) -> None:
        self.source, self.fault = source, ""
        self._started = time.time()
        self._runs: dict[int, Run] = {}
        self._numbers = itertools.count(1)
        self._lock = threading.Lock()
        self._warned: set[str] = set()

    def receive(self, topic: str, payload: bytes, retained: bool = False) -> None:
        """Take in an MQTT message. An empty `about` ends a run, and a new identity begins another."""
        topic, _, leaf = topic.rpartition("/")
        with self._lock:
            run = next((run for run in reversed(self._runs.values()) if run.topic == topic), None)
            if leaf == TelemetrySettings.ABOUT and not payload and run:
                run.state = "ended"
            elif payload and (message := self._parse(topic, payload)):
                known = run if run and run.identity == message.get("run") else None
                if leaf == TelemetrySettings.ABOUT and known:
                    known.about, known.state, known.uptime_s = payload, "live", math.nan
                elif leaf == TelemetrySettings.ABOUT:
                    self._add(Run(next(self._numbers), topic, message.get("run"), payload), previous=run)
                elif leaf == TelemetrySettings.TICKS and known:
                    known.state = "live"  # the last will of a run before it may have cleared its `about`
                    _note_time(known, message.get("uptime_s"))
                    _append(known, payload)

    def add_record(self, about: bytes, message: bytes) -> None:
        """Add a finished run, whose ticks are all in one message."""
        run = Run(
            next(self._numbers), self.source, time.time(), about, "record", messages=deque([message]), count=1
        )
        with self._lock:
            self._add(run, previous=None)

    def overview(self) -> Json:
        """The source, its fault, and each run's state and the time since it last reported.

        `started` tells a page that the monitor has been started again, and counts messages afresh.
        """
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
        return {"source": self.source, "fault": self.fault, "started": self._started, "runs": runs}

    def about(self, number: int) -> bytes | None:
        """A run's `about` message, or None if there is no such run."""
        with self._lock:
            return self._runs[number].about if number in self._runs else None

    def messages(self, number: int, after: int) -> bytes | None:
        """As JSON, a run's messages past the first `after`, and their count. None if there is no such run."""
        with self._lock:
            if (run := self._runs.get(number)) is None:
                return None
            count, fresh = run.count, list(run.messages)[max(len(run.messages) - run.count + after, 0) :]
        return b'{"count":%d,"messages":[%b]}' % (count, b",".join(fresh))

    def _add(self, run: Run, previous: Run | None) -> None:
        if previous:
            previous.state = "ended"
        self._runs[run.number] = run
        if len(self._runs) > MAX_RUNS:
            stalest = min(self._runs.values(), key=lambda each: (each.state == "live", each.heard_s))
            del self._runs[stalest.number]

    def _parse(self, topic: str, payload: bytes) -> Json | None:
        """The message, or None if it is not telemetry of this format. Each kind of problem is logged once."""
        problem = "is not shred-edge's telemetry, and is ignored"
        try:
            if len(payload) <= MAX_PAYLOAD_BYTES:
                message: Json = json.loads(payload.decode(), parse_constant=_refuse_constant)
                if message["format"] in range(1, FORMAT + 1):
                    return message
                if message["format"] > FORMAT:
                    problem = f"has a telemetry format newer than {FORMAT}. Upgrade shred-edge"
        except (ValueError, TypeError, KeyError, RecursionError):
            pass
        if problem not in self._warned:
            self._warned.add(problem)
            log.warning("%r: %s.", topic, problem)
        return None


def _note_time(run: Run, uptime: object) -> None:
    """Date a message by the rig's clock, so that one which sat in a buffer does not pass for news."""
    uptime_s = uptime if isinstance(uptime, float) else math.nan
    elapsed_s = uptime_s - run.uptime_s
    sent_by_s = run.heard_s + (1 + CLOCK_TOLERANCE) * elapsed_s if elapsed_s >= 0 else math.inf
    run.heard_s, run.uptime_s = min(time.monotonic(), sent_by_s), uptime_s


def _append(run: Run, payload: bytes) -> None:
    run.messages.append(payload)
    run.count, run.size = run.count + 1, run.size + len(payload)
    while run.size > HISTORY_BYTES:
        run.size -= len(run.messages.popleft())


def _refuse_constant(constant: str) -> NoReturn:
    raise ValueError(f"{constant} is not JSON, and a browser would refuse it")
