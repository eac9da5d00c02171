"""The plant's end of real links: readings go out over a serial line or MQTT, and commands come back."""

import json
import math
import os
import queue
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, Literal, NamedTuple
from urllib.parse import urlsplit

import numpy as np
import serial
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from shred_common.errors import InputError, ShredError
from shred_sim.faults import Sample
from shred_sim.plant import Vector

LinkKind = Literal["serial", "mqtt"]
TIMEOUT_S = 60.0
STAMP = "_step"
ANSWER = 0.6  # of a period: how long the plant waits for a command in real time


class Cable(NamedTuple):
    """A serial line to a controller on another machine: the port at each end."""

    near: str
    far: str
    baud: int = 115200


class PlantLinks:
    """A context manager. Its topics are its own, so that it can share a broker with a real rig."""

    def __init__(
        self,
        link: LinkKind,
        broker_url: str,
        sensors: Sequence[str],
        controls: Sequence[str],
        cable: Cable | None = None,
    ) -> None:
        self._cable = cable
        self._link, self._url, self._sensors, self._controls = link, broker_url, sensors, controls
        self._prefix = f"shred-hil/{os.urandom(6).hex()}"
        self._inbox: queue.SimpleQueue[tuple[str, bytes]] = queue.SimpleQueue()
        self._client = Client(CallbackAPIVersion.VERSION2)
        self._last_command = b""
        self._parts: list[bytes] = []  # of the command that is coming, one for each control

    def __enter__(self) -> "PlantLinks":
        with ExitStack() as stack:
            if self._link == "serial":
                self._line = (
                    self._open_cable(stack, self._cable) if self._cable else self._open_terminal(stack)
                )
            self._connect(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def rig_text(self, broker_url: str | None = None) -> str:
        """The rig file for the controller's end, which may know the broker by another address."""
        lines = [
            "[links.lab]",
            f"broker = {_toml(broker_url or self._url)}",
            f'status = "{self._prefix}/status"',
        ]
        source = f'link = "lab", topic = "{self._prefix}/readings", stamp = "{STAMP}"'
        if self._link == "serial":
            columns = len(self._sensors) + 1
            lines += [
                "[links.daq]",
                f"port = {_toml(self._line.far)}",
                f"baud = {self._line.baud}",
                f"columns = {columns}",
            ]
            source = f'link = "daq", stamp = {columns}'
        lines += ["[sensors]", *(f"{_toml(name)} = {{ {source} }}" for name in self._sensors)]
        lines.append("[actuators]")
        for index, name in enumerate(self._controls):
            sink = f'link = "lab", topic = "{self._prefix}/command/{index}", encoding = "float32"'
            lines.append(f"{_toml(name)} = {{ {sink} }}")
        return "\n".join([*lines, ""])

    def await_controller(self, check: Callable[[], None]) -> None:
        """Until the controller says that it is listening. `check` raises if it never will."""
        while self._next("status", check) != b"waiting":
            pass
        if self._link == "serial":  # in real time the first line is not believed, since it may be half of one
            self._write(b"# plant\n")

    def send(self, sample: Sample) -> None:
        values = sample.values.tolist()
        if self._link == "serial":
            self._write(f"{','.join(map(repr, [*values, sample.step]))}\n".encode())
        else:
            named = {k: v if math.isfinite(v) else None for k, v in zip(self._sensors, values, strict=True)}
            self._client.publish(f"{self._prefix}/readings", json.dumps({**named, STAMP: sample.step}))

    def receive(self, check: Callable[[], None]) -> Vector:
        return np.frombuffer(self._next("command", check), "<f4")

    def first_command(self, check: Callable[[], None]) -> Vector:
        """In real time: the one that came just before the mode left `waiting`, after any safe values."""
        self._next("status", check)
        return np.frombuffer(self._last_command, "<f4")

    def newest_command(self, until_s: float) -> Vector | None:
        """In real time: the last of those that have come, or else the first to come by then."""
        newest = None
        with suppress(queue.Empty):
            while True:
                timeout_s = max(until_s - time.monotonic(), 0) if newest is None else 0
                kind, payload = self._inbox.get(timeout=timeout_s)
                newest = np.frombuffer(payload, "<f4") if kind == "command" else newest
        return newest

    def _next(self, kind: str, check: Callable[[], None] = lambda: None) -> bytes:
        deadline = time.monotonic() + TIMEOUT_S
        while time.monotonic() < deadline:
            try:
                arrived, payload = self._inbox.get(timeout=0.1)
            except queue.Empty:
                check()
                continue
            if arrived == "refusal":
                raise InputError(f"{self._url}: refused us ({payload.decode()}). Allow anonymous clients.")
            if arrived == "command":
                self._last_command = payload
            if arrived == kind:
                return payload
        raise ShredError(f"{self._url}: no {kind} came within {TIMEOUT_S:g} s. Check that the broker runs.")

    def _open_cable(self, stack: ExitStack, cable: Cable) -> Cable:
        try:
            port = serial.serial_for_url(cable.near, cable.baud, exclusive=True, write_timeout=TIMEOUT_S)
        except (OSError, ValueError) as error:
            raise InputError(
                f"{cable.near}: cannot be opened ({error}). Check --serial and --baud."
            ) from error
        stack.callback(port.close)

        def write(data: bytes) -> None:
            try:
                port.write(data)
            except OSError as error:
                raise ShredError(f"{cable.near}: cannot be written ({error}). Check the cable.") from error

        self._write: Callable[[bytes], object] = write
        return cable

    def _open_terminal(self, stack: ExitStack) -> Cable:
        if not hasattr(os, "openpty"):
            raise InputError("This system has no pseudo-terminals. Use --link mqtt.")
        near, far = os.openpty()
        stack.callback(os.close, near)
        stack.callback(os.close, far)
        self._write = partial(os.write, near)
        return Cable("", os.ttyname(far))

    def _connect(self, stack: ExitStack) -> None:
        client, address = self._client, urlsplit(self._url)
        client.on_connect, client.on_message = self._on_connect, self._on_message
        client.on_subscribe = lambda *_: self._inbox.put(("subscription", b""))
        if address.scheme != "mqtt" or not address.hostname or address.username:
            raise InputError("--broker: give an address like mqtt://127.0.0.1:1883, with no password.")
        try:
            client.connect(address.hostname, address.port or 1883)
        except (OSError, ValueError) as error:
            raise InputError(
                f"{self._url}: no broker answers ({error}). Start it, or leave out --broker to use our own."
            ) from error
        client.loop_start()
        stack.callback(client.loop_stop)
        stack.callback(client.disconnect)
        stack.callback(client.publish, f"{self._prefix}/status", retain=True)  # leave nothing behind
        self._next("subscription")

    def _on_connect(self, client: Client, _: Any, __: Any, reason: Any, ___: Any) -> None:
        if reason.is_failure:
            self._inbox.put(("refusal", str(reason).encode()))
        elif isinstance(connection := client.socket(), socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.subscribe([(f"{self._prefix}/{kind}", 0) for kind in ("status", "command/+")])

    def _on_message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        if (leaf := message.topic.rpartition("/")[2]) == "status":
            return self._inbox.put((leaf, bytes(message.payload)))
        self._parts[int(leaf) :] = [bytes(message.payload)]
        if len(self._parts) == len(self._controls):
            self._inbox.put(("command", b"".join(self._parts)))
            self._parts = []
        return None


class LockstepExchange:
    """The plant waits for each command, however long that takes."""

    missed = 0

    def __init__(self, wires: PlantLinks, check: Callable[[], None]) -> None:
        self._wires, self._check = wires, check

    def __call__(self, sample: Sample) -> Vector:
        self._wires.send(sample)
        return self._wires.receive(self._check)


class RealTimeExchange:
    """The plant keeps its own time. A lost reading is silence, and a command stands until the next."""

    def __init__(self, wires: PlantLinks, check: Callable[[], None], period_s: float) -> None:
        self.missed = 0  # steps for which no command came in time
        self._wires, self._check, self._period_s = wires, check, period_s
        self._due_s = math.nan

    def __call__(self, sample: Sample) -> Vector:
        wires = self._wires
        if math.isnan(self._due_s):
            self._due_s = time.monotonic()
            wires.send(sample)
            self._command = wires.first_command(self._check)
            return self._command
        self._due_s += self._period_s
        time.sleep(max(self._due_s - time.monotonic(), 0))
        self._check()
        overdue = wires.newest_command(until_s=0)
        if np.isfinite(sample.values).any():
            wires.send(sample)
        answer = wires.newest_command(self._due_s + ANSWER * self._period_s)
        self.missed += answer is None
        self._command = next(command for command in (answer, overdue, self._command) if command is not None)
        return self._command


def _toml(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
