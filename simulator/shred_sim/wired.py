"""The plant's end of real links: readings go out over a serial line or MQTT, and commands come back."""

import json
import math
import os
import queue
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, Literal
from urllib.parse import urlsplit

import numpy as np
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from shred_bridge.errors import InputError, ShredError
from shred_sim.plant import Vector

LinkKind = Literal["serial", "mqtt"]
PATIENCE_S = 60.0


class Wires:
    """A context manager. Its topics are its own, so that it can share a broker with a real rig."""

    def __init__(self, link: LinkKind, broker_url: str, sensors: Sequence[str], control: str) -> None:
        self._link, self._url, self._sensors, self._control = link, broker_url, sensors, control
        self._prefix = f"shred-hil/{os.urandom(6).hex()}"
        self._inbox: queue.SimpleQueue[tuple[str, bytes]] = queue.SimpleQueue()
        self._client = Client(CallbackAPIVersion.VERSION2)

    def __enter__(self) -> "Wires":
        with ExitStack() as stack:
            if self._link == "serial":
                self._open_terminal(stack)
            self._connect(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def rig_text(self) -> str:
        """The rig file for the controller's end."""
        lines = ["[links.lab]", f"broker = {_toml(self._url)}", f'status = "{self._prefix}/status"']
        source = f'link = "lab", topic = "{self._prefix}/readings"'
        if self._link == "serial":
            lines += ["[links.daq]", f"port = {_toml(os.ttyname(self._far))}"]
            source = 'link = "daq"'
        lines += ["[sensors]", *(f"{_toml(name)} = {{ {source} }}" for name in self._sensors)]
        sink = f'link = "lab", topic = "{self._prefix}/command", encoding = "float32"'
        return "\n".join([*lines, "[actuators]", f"{_toml(self._control)} = {{ {sink} }}", ""])

    def await_controller(self, check: Callable[[], None]) -> None:
        """Until the controller says that it is listening. `check` raises if it never will."""
        while self._next("status", check) != b"waiting":
            pass

    def send(self, reading: Vector) -> None:
        values = reading.tolist()
        if self._link == "serial":
            os.write(self._near, f"{','.join(map(repr, values))}\n".encode())
        else:
            named = {k: v if math.isfinite(v) else None for k, v in zip(self._sensors, values, strict=True)}
            self._client.publish(f"{self._prefix}/readings", json.dumps(named))

    def receive(self, check: Callable[[], None]) -> Vector:
        return np.frombuffer(self._next("command", check), "<f4")

    def _next(self, kind: str, check: Callable[[], None] = lambda: None) -> bytes:
        deadline = time.monotonic() + PATIENCE_S
        while time.monotonic() < deadline:
            try:
                arrived, payload = self._inbox.get(timeout=0.1)
            except queue.Empty:
                check()
                continue
            if arrived == "refusal":
                raise InputError(f"{self._url}: refused us ({payload.decode()}). Allow anonymous clients.")
            if arrived == kind:
                return payload
        raise ShredError(f"{self._url}: no {kind} came within {PATIENCE_S:g} s. Check that the broker runs.")

    def _open_terminal(self, stack: ExitStack) -> None:
        if not hasattr(os, "openpty"):
            raise InputError("This system has no pseudo-terminals. Use --link mqtt.")
        self._near, self._far = os.openpty()
        stack.callback(os.close, self._near)
        stack.callback(os.close, self._far)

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
            client.subscribe([(f"{self._prefix}/{kind}", 0) for kind in ("status", "command")])

    def _on_message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        self._inbox.put((message.topic.rpartition("/")[2], bytes(message.payload)))


def _toml(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
