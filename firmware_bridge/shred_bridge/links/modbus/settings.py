"""The Modbus link type: a `[links.NAME]` table that has `modbus`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import TYPE_CHECKING

from shred_bridge.channels import Actuator, Sensor
from shred_bridge.codecs.packed import SCALING_KEYS, Packer
from shred_bridge.links.addresses import HostPort
from shred_bridge.links.modbus.registers import LAST_REGISTER, MAX_READ, TYPES, UNSTATED_MAX, Register
from shred_bridge.links.serial.settings import SerialSettings, read_port
from shred_bridge.links.settings import Claim, Endpoint, LinkSettings, read_timeout
from shred_common.errors import InputError
from shred_common.toml_table import TomlTable

if TYPE_CHECKING:
    from shred_bridge.links.base import Link, LinkContext

TCP_PORT = 502
LAST_RTU_UNIT = 247
RTU_KEYS = ("baud", "bits", "boot")
REGISTER_KEYS = ("register", "type", "word_order", "unit_id")


@dataclass(frozen=True)
class ModbusSettings(LinkSettings):
    """A Modbus TCP server, or a serial bus of RTU devices. shred-edge is the client."""

    device: HostPort | SerialSettings
    unit_id: int = 1  # this and `low_word_first` hold for channels that do not have their own
    low_word_first: bool = False
    timeout_s: float | None = None
    max_registers: int = MAX_READ
    write_multiple: bool = False  # use function 16 even for one register

    KEYS = ("modbus", "unit_id", "word_order", "timeout_s", "max_registers", "write_multiple", *RTU_KEYS)
    SENSOR_KEYS = (*REGISTER_KEYS, "table", "stamp", "stamp_type")
    ACTUATOR_KEYS = (*REGISTER_KEYS, *SCALING_KEYS)
    SAFE_TO_TRY = True
    EXTRA = "modbus"

    @classmethod
    def from_table(cls, name: str, table: TomlTable) -> ModbusSettings:
        link = cls(
            name,
            _device(name, table),
            timeout_s=read_timeout(table),
            max_registers=table.count("max_registers", MAX_READ, most=MAX_READ),
            write_multiple=table.get("write_multiple", bool, False),
        )
        return replace(link, unit_id=link._unit_id(table), low_word_first=link._low_word_first(table))

    def build(self, context: LinkContext) -> Link:
        require_pymodbus()
        from shred_bridge.links.modbus.link import build_link

        return build_link(self, context)

    def read_stamp(self, table: TomlTable) -> int | None:
        return _register_number(table, "stamp") if "stamp" in table else None

    def read_sensor(self, sensor: Sensor, table: TomlTable) -> Sensor:
        register = self._register(table)
        if isinstance(sensor.stamp, int):
            stamp = replace(register, number=sensor.stamp, type=_type(table, "stamp_type") or "uint16")
            register = replace(register, stamp=stamp)
        elif "stamp_type" in table:
            table.refuse("has stamp_type and no stamp. Add stamp, as the register that holds the time.")
        return replace(sensor, address=register)

    def read_actuator(self, actuator: Actuator, table: TomlTable) -> Actuator:
        if actuator.encoding == "float32":
            table.refuse('encoding = "float32" is for MQTT. Write type = "float32".')
        register = self._register(table)
        packer = Packer.from_table(
            actuator, table, register.dtype, None if register.type else (0, UNSTATED_MAX)
        )
        return replace(actuator, address=replace(register, packer=packer))

    def readback(self, actuator: Actuator) -> Sensor:
        register = actuator.address
        scale, offset = register.packer.scale, register.packer.offset
        return Sensor(actuator.name, self.name, scale=scale, offset=offset, address=register)

    def claims(
        self, sensors: Sequence[Sensor], actuators: Sequence[Actuator], estimates: Sequence[Actuator]
    ) -> Iterable[Claim]:
        """Claim the port, and the registers of each output's first value. Its width is not yet known."""
        if isinstance(self.device, SerialSettings):
            yield from self.device.claims((), (), ())
        device = self.device.identity if isinstance(self.device, HostPort) else self.device.port
        for noun, outputs in ("actuator", actuators), ("estimate", estimates):
            for output in outputs:
                first = output.address
                for number in range(first.number, first.number + first.size):
                    yield Claim("register", (device, first.unit_id, number), f'{noun} "{output.name}"')

    @property
    def boot_delay_s(self) -> float:
        return self.device.boot_delay_s if isinstance(self.device, SerialSettings) else 0.0

    @property
    def serial_ports(self) -> Sequence[str]:
        return self.device.serial_ports if isinstance(self.device, SerialSettings) else ()

    @property
    def endpoints(self) -> Sequence[Endpoint]:
        return [Endpoint("connect", *self.device)] if isinstance(self.device, HostPort) else ()

    def _register(self, table: TomlTable) -> Register:
        register = Register(
            self._unit_id(table),
            table.choice("table", ["holding", "input"]),
            _register_number(table, "register"),
            _type(table, "type"),
            self._low_word_first(table),
        )
        if register.number + register.size - 1 > LAST_REGISTER:
            table.refuse(f"a {register.type} there would run past the last register. Lower register.")
        return register

    def _unit_id(self, table: TomlTable) -> int:
        unit_id = table.get("unit_id", int, self.unit_id)
        least, most = (0, 255) if isinstance(self.device, HostPort) else (1, LAST_RTU_UNIT)
        if not least <= unit_id <= most:
            table.refuse(f"unit_id must be from {least} to {most}.")
        return unit_id

    def _low_word_first(self, table: TomlTable) -> bool:
        if "word_order" not in table:
            return self.low_word_first
        return table.choice("word_order", ["big", "little"]) == "little"


def require_pymodbus() -> None:
    """Raise `InputError`, with the line that installs it, if pymodbus is missing."""
    if find_spec("pymodbus") is None:
        raise InputError(
            "Modbus needs pymodbus, which comes with the modbus extra. "
            'In a checkout of shred-edge, run: pip install ".[modbus]"'
        )


def _server(url: str) -> HostPort:
    """Read `tcp://HOST[:PORT]`, or raise `InputError`."""
    if not (server := HostPort.parse(url.strip()[len("tcp://") :])):
        raise InputError('a Modbus server is written "tcp://HOST:PORT".')
    return server._replace(port=server.port or TCP_PORT)


def _device(name: str, table: TomlTable) -> HostPort | SerialSettings:
    address = table.need("modbus", str).strip()
    if address.lower().startswith("tcp://"):
        if misplaced := [key for key in RTU_KEYS if key in table]:
            table.refuse(f"{misplaced[0]} is for a serial port. Remove it.")
        return table.check(_server, address)
    is_host = (host := HostPort.parse(address)) and (host.port or "." in host.host) and "\\" not in address
    if is_host or address.lower().startswith(("modbus", "rtu://", "udp://")):
        table.refuse('modbus is "tcp://HOST:PORT", or a serial port such as "/dev/ttyUSB0".')
    port = SerialSettings(name, *read_port("modbus", table), boot_s=table.number("boot", 0.0))
    if port.bits[0] != "8":
        table.refuse("Modbus RTU needs 8 data bits. Change bits.")
    if port.boot_delay_s < 0:
        table.refuse("boot is a time in seconds, and cannot be negative.")
    return port


def _register_number(table: TomlTable, key: str) -> int:
    if not 0 <= (number := table.need(key, int)) <= LAST_REGISTER:
        table.refuse(f"{key} is counted from 0 to {LAST_REGISTER}. A manual's 400001 is 0.")
    return number


def _type(table: TomlTable, key: str) -> str | None:
    return table.choice(key, list(TYPES)) if key in table else None
