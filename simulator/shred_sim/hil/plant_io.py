"""The plant's end of real links: send readings over a serial line or MQTT, and receive commands."""

import json
import math
import os
import queue
import socket
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, Literal, NamedTuple
from urllib.parse import urlsplit

import numpy as np
import serial
import tomli_w
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from shred_common import clock
from shred_common.errors import InputError, ShredError
from shred_sim.faults import Sample
from shred_sim.plant import Vector

LinkKind = Literal["serial", "mqtt"]
HealthCheck = Callable[[], None]  # raises if the controller has died, so that a wait for it ends early
TIMEOUT_S = 60.0
STAMP_KEY = "_step"  # the key of an MQTT reading that says which step it is from


class Cable(NamedTuple):
    """A serial line to a controller on another machine, given by the port at each end."""

    plant_port: str
    controller_port: str
    baud: int = 115200


class PlantLinks:
    """A context manager that opens the links between a simulated plant and a running controller.

    Readings go out by `link`: over MQTT, or over `cable` or else a pseudo-terminal. Commands and the
    controller's status always come back over MQTT. The topics have a random prefix, so that a test can
    share a broker with a real rig.
    """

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
        self._events: queue.SimpleQueue[tuple[str, bytes]] = queue.SimpleQueue()
        self._client = Client(CallbackAPIVersion.VERSION2)
        self._last_command = b""
        self._command_parts: list[bytes] = []  # received so far, one for each control

    def __enter__(self) -> "PlantLinks":
        with ExitStack() as stack:
            if self._link == "serial":
                self._line = (
                    self._open_cable(stack, self._cable) if self._cable else self._open_pseudo_terminal(stack)
                )
            self._connect(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def rig_text(self, broker_url: str | None = None) -> str:
        """Return the controller's rig file. Give `broker_url` if it knows the broker by another address."""
        links: dict[str, dict[str, object]] = {
            "lab": {"broker": broker_url or self._url, "status": f"{self._prefix}/status"}
        }
        source: dict[str, object]
        if self._link == "serial":
            columns = len(self._sensors) + 1  # the last is the step
            links["daq"] = {"port": self._line.controller_port, "baud": self._line.baud, "columns": columns}
            source = {"link": "daq", "stamp": columns}
        else:
            source = {"link": "lab", "topic": f"{self._prefix}/readings", "stamp": STAMP_KEY}
        sensors = dict.fromkeys(self._sensors, source)
        actuators = {
            name: {"link": "lab", "topic": f"{self._prefix}/command/{index}", "encoding": "float32"}
            for index, name in enumerate(self._controls)
        }
        return tomli_w.dumps({"links": links, "sensors": sensors, "actuators": actuators})

    def await_controller(self, check: HealthCheck) -> None:
        """Block until the controller reports that it is waiting for readings."""
        while self._wait_for("status", check) != b"waiting":
            pass
        if self._link == "serial":  # in real time the controller drops the first line, which may be partial
            self._write(b"# plant\n")

    def send(self, sample: Sample) -> None:
        """Send one reading, with the number of the step at which it was taken."""
        values = sample.values.tolist()
        if self._link == "serial":
            self._write(f"{','.join(map(repr, [*values, sample.step]))}\n".encode())
        else:
            named = {k: v if math.isfinite(v) else None for k, v in zip(self._sensors, values, strict=True)}
            self._client.publish(f"{self._prefix}/readings", json.dumps({**named, STAMP_KEY: sample.step}))

    def receive(self, check: HealthCheck) -> Vector:
        """Wait for the next command, and return its controls joined in one vector."""
        return np.frombuffer(self._wait_for("command", check), "<f4")

    def first_command(self, check: HealthCheck) -> Vector:
        """Wait for the policy's first command in real time.

        Safe values may come before it, so it is the last command before the mode leaves `waiting`.
        """
        self._wait_for("status", check)
        return np.frombuffer(self._last_command, "<f4")

    def newest_command(self, until_s: float) -> Vector | None:
        """Return the newest command received, waiting until the monotonic time `until_s` if none has been."""
        newest = None
        with suppress(queue.Empty):
            while True:
                timeout_s = max(until_s - clock.monotonic(), 0) if newest is None else 0
                kind, payload = self._events.get(timeout=timeout_s)
                newest = np.frombuffer(payload, "<f4") if kind == "command" else newest
        return newest

    def _wait_for(self, kind: str, check: HealthCheck = lambda: None) -> bytes:
        """Return the payload of the next event of this kind, skipping events of other kinds."""
        deadline = clock.monotonic() + TIMEOUT_S
        while clock.monotonic() < deadline:
            try:
                arrived, payload = self._events.get(timeout=0.1)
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
            port = serial.serial_for_url(
                cable.plant_port, cable.baud, exclusive=True, write_timeout=TIMEOUT_S
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"{cable.plant_port}: cannot be opened ({error}). Check --serial and --baud."
            ) from error
        stack.callback(port.close)

        def write(data: bytes) -> None:
            try:
                port.write(data)
            except OSError as error:
                raise ShredError(
                    f"{cable.plant_port}: cannot be written ({error}). Check the cable."
                ) from error

        self._write: Callable[[bytes], object] = write
        return cable

    def _open_pseudo_terminal(self, stack: ExitStack) -> Cable:
        if not hasattr(os, "openpty"):
            raise InputError("This system has no pseudo-terminals. Use --link mqtt.")
        plant_end, controller_end = os.openpty()
        stack.callback(os.close, plant_end)
        stack.callback(os.close, controller_end)
        self._write = partial(os.write, plant_end)
        return Cable("", os.ttyname(controller_end))

    def _connect(self, stack: ExitStack) -> None:
        client, address = self._client, urlsplit(self._url)
        client.on_connect, client.on_message = self._on_connect, self._on_message
        client.on_subscribe = lambda *_: self._events.put(("subscription", b""))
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
        stack.callback(client.publish, f"{self._prefix}/status", retain=True)  # clear the retained status
        self._wait_for("subscription")

    def _on_connect(self, client: Client, _: Any, __: Any, reason: Any, ___: Any) -> None:
        if reason.is_failure:
            self._events.put(("refusal", str(reason).encode()))
        elif isinstance(connection := client.socket(), socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.subscribe([(f"{self._prefix}/{kind}", 0) for kind in ("status", "command/+")])

    def _on_message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        """Queue a status at once, and a command when the message for its last control has come."""
        leaf = message.topic.rpartition("/")[2]
        if leaf == "status":
            self._events.put((leaf, bytes(message.payload)))
            return
        self._command_parts[int(leaf) :] = [bytes(message.payload)]
        if len(self._command_parts) == len(self._controls):
            self._events.put(("command", b"".join(self._command_parts)))
            self._command_parts = []
