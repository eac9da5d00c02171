"""The plant's end of each type of link that can carry readings to a controller under test."""

import json
import math
import os
import socket
import struct
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import NamedTuple

import serial

from shred_common.errors import InputError, ShredError
from shred_sim.faults import Sample

TIMEOUT_S = 60.0
STAMP_KEY = "_step"  # the key of an MQTT reading that says which step it is from
HOST = "127.0.0.1"

Table = dict[str, object]  # of a rig file


class Cable(NamedTuple):
    """A serial line to a controller on another machine, given by the port at each end."""

    plant_port: str
    controller_port: str
    baud: int = 115200


class Sender(ABC):
    """Sends readings, each with the number of the step at which it was taken.

    Attributes:
        links: The tables that the controller's rig file needs in `[links]`, besides its broker.
        sources: The entry of each sensor there, in order.
    """

    links: dict[str, Table]
    sources: list[Table]

    def begin(self) -> None:
        """Note that the controller has started to listen."""
        return

    @abstractmethod
    def send(self, sample: Sample) -> None: ...


class MqttSender(Sender):
    """Publishes each reading as a JSON object, on the broker that the link `lab` names."""

    def __init__(self, sensors: Sequence[str], topic: str, publish: Callable[[str, str], object]) -> None:
        self._sensors, self._publish = sensors, partial(publish, topic)
        self.links, self.sources = {}, [{"link": "lab", "topic": topic, "stamp": STAMP_KEY}] * len(sensors)

    def send(self, sample: Sample) -> None:
        values = zip(self._sensors, sample.values.tolist(), strict=True)
        named = {name: value if math.isfinite(value) else None for name, value in values}
        self._publish(json.dumps({**named, STAMP_KEY: sample.step}))


class SerialSender(Sender):
    """Prints each reading as a row, on `cable` or else on a pseudo-terminal. `stack` closes it."""

    def __init__(self, count: int, cable: Cable | None, stack: ExitStack) -> None:
        self._write: Callable[[bytes], object]
        line = self._open_cable(cable, stack) if cable else self._open_pseudo_terminal(stack)
        self.links = {"daq": {"port": line.controller_port, "baud": line.baud, "columns": count + 1}}
        self.sources = [{"link": "daq", "stamp": count + 1}] * count

    def begin(self) -> None:
        self._write(b"# plant\n")  # in real time the controller drops the first line, which may be partial

    def send(self, sample: Sample) -> None:
        self._write(f"{','.join(map(repr, [*sample.values.tolist(), sample.step]))}\n".encode())

    def _open_cable(self, cable: Cable, stack: ExitStack) -> Cable:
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

        self._write = write
        return cable

    def _open_pseudo_terminal(self, stack: ExitStack) -> Cable:
        if not hasattr(os, "openpty"):
            raise InputError("This system has no pseudo-terminals. Use --link mqtt.")
        plant_end, controller_end = os.openpty()
        stack.callback(os.close, plant_end)
        stack.callback(os.close, controller_end)
        self._write = partial(os.write, plant_end)
        return Cable("", os.ttyname(controller_end))


class UdpSender(Sender):
    """Sends each reading as a datagram of little-endian doubles, as Simulink does. `stack` closes it."""

    def __init__(self, count: int, stack: ExitStack) -> None:
        self._socket = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._socket.bind((HOST, 0))
        with socket.socket(type=socket.SOCK_DGRAM) as placeholder:
            placeholder.bind((HOST, 0))
            self._controller = placeholder.getsockname()
        listen = f"{HOST}:{self._controller[1]}"
        self.links = {"daq": {"udp": listen, "peer": HOST, "pack": "<d", "columns": count + 1}}
        self.sources = [{"link": "daq", "stamp": count + 1}] * count

    def send(self, sample: Sample) -> None:
        values = [*sample.values.tolist(), sample.step]
        self._socket.sendto(struct.pack(f"<{len(values)}d", *values), self._controller)


class ModbusSender(Sender):
    """Serves each reading as float64 in holding registers, over Modbus TCP. `stack` closes it.

    A read from register 0 is answered once there is a new reading, so that none is skipped or read twice.
    """

    REQUEST = struct.Struct(">HHHBBHH")  # transaction, protocol, length, unit, function, register, count

    def __init__(self, count: int, stack: ExitStack) -> None:
        self._server = stack.enter_context(socket.create_server((HOST, 0)))
        self._server.settimeout(0.1)  # so that a wait for a client notices the end
        self._news = threading.Condition()
        self._unread, self._closed = b"", False
        threading.Thread(target=self._serve, name="Modbus server", daemon=True).start()
        stack.callback(self._close)
        url = f"tcp://{HOST}:{self._server.getsockname()[1]}"
        self.links = {"daq": {"modbus": url, "timeout_s": 10 * TIMEOUT_S}}
        source = {"link": "daq", "type": "float64", "stamp": 4 * count}
        self.sources = [source | {"register": 4 * index} for index in range(count)]

    def send(self, sample: Sample) -> None:
        with self._news:
            self._unread = sample.values.astype(">f8").tobytes() + struct.pack(">H", sample.step % 0x10000)
            self._news.notify()

    def _close(self) -> None:
        with self._news:
            self._closed = True
            self._news.notify()

    def _serve(self) -> None:
        while not self._closed:
            with suppress(OSError), self._server.accept()[0] as client, client.makefile("rb") as requests:
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                registers = b""
                while len(request := requests.read(self.REQUEST.size)) == self.REQUEST.size:
                    transaction, _, _, unit, function, first, count = self.REQUEST.unpack(request)
                    registers = registers if first else self._next_reading()
                    data = registers[2 * first : 2 * (first + count)]
                    header = struct.pack(">HHHBBB", transaction, 0, 3 + len(data), unit, function, len(data))
                    client.sendall(header + data)

    def _next_reading(self) -> bytes:
        with self._news:
            self._news.wait_for(lambda: self._unread or self._closed)
            registers, self._unread = self._unread, b""
        return registers
