"""Modbus requests and replies, through pymodbus's framers.

Its clients are not used: they block or need an event loop, and repeat a request that has timed out.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import NamedTuple

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU, register_message

from shred_bridge.channels import Sensor
from shred_bridge.codecs.commands import Commands
from shred_bridge.drop_counter import excerpt
from shred_bridge.links.base import LinkContext, LinkDown
from shred_bridge.links.modbus.registers import (
    LAST_REGISTER,
    MAX_WRITE,
    UNSTATED_MAX,
    Block,
    Register,
    into_blocks,
)
from shred_bridge.links.modbus.settings import ModbusSettings
from shred_bridge.links.polling.protocol import Reply
from shred_bridge.links.serial.settings import SerialSettings
from shred_common.errors import InputError

READS = {
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
}
ERROR_FLAG = 0x80  # in the function code of an exception reply
EXCEPTIONS = {
    1: "it does not have that function. Check table, or for a write set write_multiple = true",
    2: "it has no such register. Count from 0, so that a manual's 40001 is 0",
    3: "it does not take that value or that many. Check type, min and max, or lower max_registers",
    4: "it has failed",
    6: "it is busy",
    10: "the gateway has no route to that unit. Check unit_id",
    11: "the unit behind the gateway does not answer. Check unit_id",
}
TOO_WIDE = (2, 3)  # the exceptions that a read of several values may get although some could be read alone
MAX_FRAME_BYTES = 260
MAX_SILENT_REQUESTS = 5  # in a row, after which a TCP connection is made anew
GAP_BYTES, MIN_GAP_S = 3.5, 0.00175  # the silence that ends an RTU frame


class ModbusRequest(NamedTuple):
    """A read of one block for these sensors, or a write of these words to it."""

    block: Block
    sensors: Sequence[Sensor] = ()
    words: Sequence[int] = ()

    def __str__(self) -> str:
        return f"the {'write to' if self.words else 'read of'} {self.block}"


class ModbusProtocol:
    """A `PolledProtocol` for Modbus TCP, whose replies are numbered, and RTU, whose replies are not.

    Raises:
        InputError: The registers of two actuators overlap, or run past the last.
    """

    answers_commands = True

    def __init__(self, settings: ModbusSettings, context: LinkContext) -> None:
        self._settings, self._context = settings, context
        self.numbered, self.turnaround_s, self.advice = True, 0.0, "Check unit_id, or raise timeout_s"
        if isinstance(port := settings.device, SerialSettings):
            self.numbered, self.turnaround_s = False, max(port.seconds_for(GAP_BYTES), MIN_GAP_S)
            self.advice = "Check baud, bits, unit_id and the wiring, or raise timeout_s"
        self._framer = (FramerSocket if self.numbered else FramerRTU)(DecodePDU(False))
        self.queries = _reads(context.sensors, settings.max_registers)
        self._actuators = sorted(context.actuators, key=lambda actuator: actuator.address)
        self.writes = list(into_blocks(self._written_registers(), min(settings.max_registers, MAX_WRITE)))
        shapes = {replace(query.block, first=replace(query.block.first, number=0)) for query in self.queries}
        self.confusable = not self.numbered and len(shapes) < len(self.queries)
        self._transaction_id = 0
        self.restart()

    def restart(self) -> None:
        self._outstanding: tuple[ModbusRequest, ModbusPDU] | None = None
        self._received = b""
        self._silent_requests = 0

    def command_requests(self, commands: Commands) -> list[ModbusRequest]:
        words = (
            word
            for actuator in self._actuators
            for word in actuator.address.words(actuator.address.packer(commands[actuator.name]))
        )
        return [ModbusRequest(block, words=tuple(islice(words, block.count))) for block in self.writes]

    def begin(self, request: ModbusRequest) -> bytes:
        first, pdu = request.block.first, self._message_type(request)()
        pdu.dev_id, pdu.address, pdu.count = first.unit_id, first.number, request.block.count
        pdu.registers = list(request.words)
        if self.numbered:
            pdu.transaction_id = self._transaction_id = self._transaction_id % 0xFFFF + 1
        else:  # what is left is part of a frame that never ended
            self._received = b""
        self._outstanding = request, pdu
        return self._framer.buildFrame(pdu)

    def feed(self, data: bytes) -> Iterator[Reply | None]:
        self._received += data
        if not self.numbered:  # an RS-485 driver that turns on can make a zero byte, and no unit has that id
            self._received = self._received.lstrip(b"\0")
        while data and (reply := self._next_frame()):
            self._silent_requests = 0
            if self._outstanding and self._answers(reply, self._outstanding[1]):
                request, self._outstanding = self._outstanding[0], None
                yield self._read(reply, request)
            else:
                self._context.drops.add(
                    "unasked", "a reply that is late, or fits no request. Check timeout_s"
                )
                yield None

    def expire(self) -> None:
        self._outstanding = None
        self._silent_requests += 1
        if self.numbered and self._silent_requests >= MAX_SILENT_REQUESTS:
            raise LinkDown(f"{self._settings.device} takes connections, and does not answer. {self.advice}.")

    def _written_registers(self) -> list[Register]:
        """Return the address of each value that is written, in order."""
        widths = self._context.widths
        ends = {each.name: each.address.shifted(widths[each.name]) for each in self._actuators}
        for earlier, later in pairwise(self._actuators):
            if later.address < ends[earlier.name]:
                raise InputError(
                    f'the {widths[earlier.name]} values of "{earlier.name}" run into the register of '
                    f'"{later.name}". Move one, or choose values with index.'
                )
        for name, end in ends.items():
            if end.number - 1 > LAST_REGISTER:
                raise InputError(
                    f'the {widths[name]} values of "{name}" run past the last register. Move it.'
                )
        return [each.address.shifted(index) for each in self._actuators for index in range(widths[each.name])]

    def _message_type(self, request: ModbusRequest) -> type[ModbusPDU]:
        if not request.words:
            return READS[request.block.first.table]
        if len(request.words) == 1 and not self._settings.write_multiple:
            return register_message.WriteSingleRegisterRequest
        return register_message.WriteMultipleRegistersRequest

    def _next_frame(self) -> ModbusPDU | None:
        """Take the first whole frame from what has been received, if there is one."""
        received = self._received
        try:
            used, unit_id, transaction_id, body = self._framer.decode(received)
            reply = self._framer.decoder.decode(body) if body else None
        except ModbusException:
            used, reply = len(received), None
        self._received = received[used:]
        if reply is not None:
            reply.dev_id, reply.transaction_id = unit_id, transaction_id
        elif used or len(received) > MAX_FRAME_BYTES:
            if self.numbered:  # where the next frame begins is now unknown
                raise LinkDown(f"{self._settings.device} does not speak Modbus TCP. Check the port number.")
            self._received = b""
            self._context.drops.add("damaged", f"the frame {excerpt(received)}. {self.advice}")
        return reply

    def _answers(self, reply: ModbusPDU, request: ModbusPDU) -> bool:
        same_exchange = (
            reply.transaction_id == request.transaction_id
            if self.numbered
            else reply.dev_id == request.dev_id
        )
        if not same_exchange or reply.function_code & ~ERROR_FLAG != request.function_code:
            return False
        if reply.isError():
            return True
        return (
            reply.address == request.address if request.registers else len(reply.registers) == request.count
        )

    def _read(self, reply: ModbusPDU, request: ModbusRequest) -> Reply:
        if reply.exception_code in TOO_WIDE and len(apart := _reads(request.sensors, 1)) > 1:
            self.confusable = not self.numbered
            return Reply(ask_instead=apart)
        if reply.isError():
            reason = EXCEPTIONS.get(reply.exception_code, "see its manual")
            what = f"{request}, to which the device answers with exception {reply.exception_code}: {reason}"
            self._context.drops.add("exception", what)
            return Reply({sensor.name: math.nan for sensor in request.sensors}, refused=True)
        words, first = list(reply.registers), request.block.first.number
        return Reply(
            {each.name: self._value(each, words[each.address.number - first :]) for each in request.sensors}
        )

    def _value(self, sensor: Sensor, words: list[int]) -> float:
        register: Register = sensor.address
        value = register.decode(words[: register.size])
        if register.type is None and value > UNSTATED_MAX:
            what = (
                f'{sensor.name}, which is {value:g} or {value - 0x10000:g}. Set type to "uint16" or "int16"'
            )
            self._context.drops.add("no type", what)
            return math.nan
        return value


def _reads(sensors: Sequence[Sensor], max_registers: int) -> list[ModbusRequest]:
    blocks = into_blocks([sensor.address for sensor in sensors], max_registers)
    return [
        ModbusRequest(block, tuple(sensor for sensor in sensors if sensor.address in registers))
        for block, registers in blocks.items()
    ]
