"""The plant's end of real links: send readings over any type of link, and receive commands over MQTT."""

import os
import queue
import socket
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import Any, Literal
from urllib.parse import urlsplit

import numpy as np
import tomli_w
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from shred_common import clock
from shred_common.errors import InputError, ShredError
from shred_sim.faults import Sample
from shred_sim.hil.senders import TIMEOUT_S, Cable, ModbusSender, MqttSender, Sender, SerialSender, UdpSender
from shred_sim.plant import Vector

__all__ = ["Cable", "HealthCheck", "LinkKind", "PlantLinks"]

LinkKind = Literal["serial", "mqtt", "udp", "modbus"]
HealthCheck = Callable[[], None]  # raises if the controller has died, so that a wait for it ends early


class PlantLinks:
    """A context manager that opens the links between a simulated plant and a running controller.

    Readings go out by `link`, and a serial one is `cable` or else a pseudo-terminal. Commands and the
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
            self._sender = self._open_sender(stack)
            self._connect(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def rig_text(self, broker_url: str | None = None) -> str:
        """Return the controller's rig file. Give `broker_url` if it knows the broker by another address."""
        links = {"lab": {"broker": broker_url or self._url, "status": f"{self._prefix}/status"}}
        sensors = dict(zip(self._sensors, self._sender.sources, strict=True))
        actuators = {
            name: {"link": "lab", "topic": f"{self._prefix}/command/{index}", "encoding": "float32"}
            for index, name in enumerate(self._controls)
        }
        return tomli_w.dumps(
            {"links": {**links, **self._sender.links}, "sensors": sensors, "actuators": actuators}
        )

    def await_controller(self, check: HealthCheck) -> None:
        """Block until the controller reports that it is waiting for readings."""
        while self._wait_for("status", check) != b"waiting":
            pass
        self._sender.begin()

    def send(self, sample: Sample) -> None:
        """Send one reading, with the number of the step at which it was taken."""
        self._sender.send(sample)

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
            check()  # here too, since a fast controller's safe values leave no pause
        raise ShredError(f"{self._url}: no {kind} came within {TIMEOUT_S:g} s. Check that the broker runs.")

    def _open_sender(self, stack: ExitStack) -> Sender:
        count = len(self._sensors)
        if self._link == "serial":
            return SerialSender(count, self._cable, stack)
        if self._link == "mqtt":
            return MqttSender(self._sensors, f"{self._prefix}/readings", self._client.publish)
        return (UdpSender if self._link == "udp" else ModbusSender)(count, stack)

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
