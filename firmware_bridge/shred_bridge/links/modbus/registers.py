"""Where a value lies among a device's registers, how it is encoded, and which can share a request."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from shred_bridge.channels import Address
from shred_bridge.codecs.packed import Packer

TYPES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f", "float64": "d"}
UNSTATED_MAX = 0x7FFF  # with no type, a register is used only as far as int16 and uint16 agree
LAST_REGISTER = 0xFFFF
MAX_READ, MAX_WRITE = 125, 123  # registers in one request


@dataclass(frozen=True, order=True)
class Register(Address):
    """The address of a sensor or an actuator. Two are equal if they begin at the same place."""

    unit_id: int
    table: str  # "holding" or "input"
    number: int  # counted from 0
    type: str | None = field(default=None, compare=False)
    low_word_first: bool = field(default=False, compare=False)
    stamp: "Register | None" = field(default=None, compare=False)  # a sensor's
    packer: Packer | None = field(default=None, compare=False)  # an actuator's

    @property
    def dtype(self) -> str:
        return ">" + TYPES[self.type or "uint16"]

    @property
    def size(self) -> int:
        """The number of registers that one value takes."""
        return struct.calcsize(self.dtype) // 2

    def of_stamp(self) -> "Register":
        return self.stamp or self

    def shifted(self, values: int) -> "Register":
        """Return the address that many values further on."""
        return replace(self, number=self.number + values * self.size)

    def decode(self, words: list[int]) -> float:
        """Return the value in these `size` registers."""
        ordered = words[::-1] if self.low_word_first else words
        return float(struct.unpack(self.dtype, struct.pack(f">{len(words)}H", *ordered))[0])

    def words(self, packed: bytes) -> list[int]:
        """Return the registers for any number of values, which are packed as `dtype`."""
        if not self.low_word_first:
            return list(struct.unpack(f">{len(packed) // 2}H", packed))
        return [word for value in struct.iter_unpack(f">{self.size}H", packed) for word in value[::-1]]

    def __str__(self) -> str:
        return f"{self.table} register {self.number} of unit {self.unit_id}"


@dataclass(frozen=True)
class Block:
    """Registers in a row, which one request reads or writes."""

    first: Register
    count: int

    @property
    def end(self) -> int:
        return self.first.number + self.count

    def __str__(self) -> str:
        span = f"s {self.first.number} to {self.end - 1}" if self.count > 1 else f" {self.first.number}"
        return f"{self.first.table} register{span} of unit {self.first.unit_id}"


def into_blocks(registers: Iterable[Register], most: int) -> dict[Block, list[Register]]:
    """Group neighbouring values into blocks of up to `most` registers, in order of address.

    No value is split, or it could change between its halves. No gap is bridged, since a device may refuse a
    register that it does not have.
    """
    groups: list[tuple[Block, list[Register]]] = []
    for register in sorted(registers):
        if groups:
            block, members = groups[-1]
            count = max(block.count, register.number + register.size - block.first.number)
            touches = register <= replace(block.first, number=block.end)
            if touches and (count <= most or register == block.first):
                groups[-1] = Block(block.first, count), [*members, register]
                continue
        groups.append((Block(register, register.size), [register]))
    return dict(groups)
