"""A link type as another package would write it: an imaginary PLC with numbered registers, over UDP.

Each datagram holds one register: its number as a byte, then its value as a little-endian float32.

    [links.line]
    plc = 5020          # the PLC's port on this machine

    [sensors]
    level = { link = "line", register = 1 }

    [actuators]
    valve = { link = "line", register = 7 }
"""

import socket
import struct
from dataclasses import dataclass, replace

from shred_bridge.links.base import Link, LinkDown
from shred_bridge.links.settings import Claim, LinkSettings
from shred_common.errors import InputError

DATAGRAM = struct.Struct("<Bf")


@dataclass(frozen=True)
class PlcSettings(LinkSettings):
    udp_port: int

    KEYS = ("plc",)
    SENSOR_KEYS = ACTUATOR_KEYS = ("register",)

    @classmethod
    def from_table(cls, name, table):
        return cls(name, table.need("plc", int))

    def read_sensor(self, sensor, table):
        return replace(sensor, address=table.need("register", int))

    def read_actuator(self, actuator, table):
        return replace(actuator, address=table.need("register", int))

    def claims(self, sensors, actuators, estimates):
        for actuator in actuators:
            yield Claim("register", (self.udp_port, actuator.address), f'actuator "{actuator.name}"')

    def build(self, context):
        if any(width > 1 for width in context.widths.values()):
            raise InputError("a register holds one value. Give each actuator an index.")
        return PlcLink(self, context)


class PlcLink(Link):
    def __init__(self, settings, context):
        self.name = settings.name
        self._port = settings.udp_port
        self._context = context

    def open(self):
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._socket.connect(("127.0.0.1", self._port))
        self._socket.send(b"hello")  # tells the PLC where to send its readings

    def fileno(self):
        return self._socket.fileno()

    def service(self):
        try:
            datagram = self._socket.recv(64)
        except BlockingIOError:
            return
        except ConnectionError as error:
            raise LinkDown(f"no PLC answers on port {self._port}. Switch it on.") from error
        if len(datagram) != DATAGRAM.size:
            self._context.drops.add("damaged", "a datagram of the wrong size")
            return
        register, value = DATAGRAM.unpack(datagram)
        self._context.deliver(
            {each.name: value for each in self._context.sensors if each.address == register}
        )

    def send(self, commands):
        for actuator in self._context.actuators:
            self._socket.send(DATAGRAM.pack(actuator.address, commands[actuator.name][0]))

    def close(self):
        self._socket.close()
