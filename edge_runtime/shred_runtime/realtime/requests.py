"""Brings an operator's requests to the loop: from this machine, and from a broker if the rig file allows."""

import contextlib
import json
import logging
import struct
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from multiprocessing.connection import Client, Connection, Listener
from pathlib import Path

from shred_bridge.config.model import RequestTopic
from shred_bridge.links.base import LinkDown
from shred_common.errors import InputError
from shred_common.operator_requests import MAX_REQUEST_BYTES, parse_request
from shred_runtime.observers.base import Observer, TickReport
from shred_runtime.realtime.loop import Loop
from shred_runtime.results import Status

SLACK_S = 2.0  # how long a request waits for a tick, besides two periods
RETRY_S = 1.0

log = logging.getLogger(__name__)


@dataclass
class _Outcome:
    done: threading.Event = field(default_factory=threading.Event)
    refusal: str = ""


class RequestQueue(Observer):
    """Hands the loop one request at a time, and waits for the tick that obeys or refuses it."""

    def __init__(self, loop: Loop, period_s: float) -> None:
        self.timeout_s = 2 * period_s + SLACK_S
        self._pending: deque[str] = loop.requests
        self._one_at_a_time, self._outcome = threading.Lock(), _Outcome()

    def make(self, request: str) -> str:
        """Return why the request was refused, or "" if it was obeyed. One that times out is withdrawn."""
        try:
            verb, _ = parse_request(request)
        except InputError as error:
            return str(error).rstrip(".")
        if verb == "status":
            return ""
        request = " ".join(request.split())
        with self._one_at_a_time:
            self._outcome = outcome = _Outcome()
            self._pending.append(request)
            if not outcome.done.wait(self.timeout_s):
                with contextlib.suppress(ValueError):
                    self._pending.remove(request)
                    return "the loop has made no tick. In lockstep, it waits for a reading"
                outcome.done.wait(self.timeout_s)  # a tick has just taken it
            return outcome.refusal

    def on_tick(self, report: TickReport) -> None:
        tick = report.tick
        if tick.input.resume or tick.input.request not in ("", "shadow"):
            self._outcome.refusal = tick.refusal
            self._outcome.done.set()


class LocalRequests(Observer):
    """Answers `shred_common.operator_requests.ask` on a socket that only this user, or root, can open."""

    def __init__(self, address: str, queue: RequestQueue, status: Callable[[], Status]) -> None:
        self._address, self._queue, self._status = address, queue, status
        self._listener: Listener | None = None

    def start(self) -> None:
        try:
            self._listener = self._listen()
        except OSError as error:
            log.warning("%s: %s, so this run will get no requests.", self._address, error.strerror or error)
        else:
            threading.Thread(target=self._serve, args=[self._listener], name="requests", daemon=True).start()

    def on_tick(self, report: TickReport) -> None:
        return

    def stop(self) -> None:
        if self._listener:
            with contextlib.suppress(OSError):  # as when someone has cleared the temporary folder
                self._listener.close()

    def _listen(self) -> Listener:
        try:
            Client(self._address).close()
        except ConnectionRefusedError:  # left by a run that was killed
            Path(self._address).unlink()
        except FileNotFoundError:
            pass
        else:
            raise OSError("another run of this rig file is listening")
        listener = Listener(self._address, backlog=8)
        if Path(self._address).is_socket():
            Path(self._address).chmod(0o600)
        return listener

    def _serve(self, listener: Listener) -> None:
        with contextlib.suppress(OSError):  # the listener has been closed
            while True:
                connection = listener.accept()
                with connection, contextlib.suppress(OSError, EOFError):
                    self._answer(connection)

    def _answer(self, connection: Connection) -> None:
        def receive() -> str:
            if not connection.poll(SLACK_S):
                raise EOFError
            return connection.recv_bytes(MAX_REQUEST_BYTES).decode(errors="replace")

        request = receive()
        connection.send_bytes(str(2 * self._queue.timeout_s).encode())
        receive()  # shows that the asker is still there, and did not give up while this process was frozen
        refusal = self._queue.make(request)
        connection.send_bytes(json.dumps({**self._status(), "refusal": refusal}).encode())


class RemoteRequests(Observer):
    """Obeys requests on the rig file's topic, unless they are retained. The outcome shows in the mode."""

    def __init__(self, settings: RequestTopic, queue: RequestQueue) -> None:
        from shred_bridge.links.mqtt.connect import Broker  # a board pays for paho only if it has a broker

        self._broker, self._topic, self._queue = Broker(settings.broker.secondary()), settings.topic, queue
        self._closing = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._listen, name="remote requests", daemon=True).start()

    def on_tick(self, report: TickReport) -> None:
        return

    def stop(self) -> None:
        self._closing.set()

    def _listen(self) -> None:
        from shred_bridge.links.mqtt.blocking_client import Subscription

        logged = False
        while not self._closing.is_set():
            try:
                subscription = Subscription(self._broker, [self._topic], self._on_message, mqtt_5=True)
                with contextlib.closing(subscription):
                    log.info("Listening for requests on %s.", self._topic)
                    logged = False
                    while not self._closing.is_set():
                        subscription.listen(RETRY_S)
            except (LinkDown, OSError, KeyError, ValueError, struct.error) as fault:  # the last three: MQTT 3
                if not logged:
                    log.warning("No requests can come on %s, which needs MQTT 5: %s", self._topic, fault)
                logged = True
                self._closing.wait(RETRY_S)

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if not payload:  # which clears a retained message
            return
        if retained:
            log.warning("%s: a retained request is never obeyed. Publish it without the retain flag.", topic)
        elif refusal := self._queue.make(payload[: MAX_REQUEST_BYTES + 1].decode(errors="replace")):
            log.warning("%s: a request was refused: %s.", topic, refusal)
