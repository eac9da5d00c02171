"""Encode and decode the frames of the binary serial protocol. docs/reference/frames.md specifies it.

A frame is a kind, a sequence number, a body and a CRC-32, stuffed so that a zero byte can end it.
"""

import struct
import zlib
from enum import IntEnum
from typing import NamedTuple

from shred_bridge.drop_counter import Unreadable

VERSION = 1
MAX_VALUES = 255
OVERHEAD = 7  # kind, sequence number and CRC
MAX_ENCODED = 1032  # between the zeros

GREETING = struct.Struct("<BBBBH")
_HEAD = struct.Struct("<BH")
_CRC = struct.Struct("<I")
_CRC_RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes followed by their own


class Kind(IntEnum):
    """What a frame carries. The host sends HELLO and COMMANDS, and the device GREETING and READINGS."""

    HELLO = 1
    GREETING = 2
    READINGS = 3
    COMMANDS = 4


class Frame(NamedTuple):
    """One message, without its CRC. The sequence number has 16 bits, and wraps."""

    kind: int
    sequence: int
    body: bytes


class Greeting(NamedTuple):
    """The body of a GREETING: the device's counts and timeout, and whether it accepted our HELLO."""

    version: int
    sensors: int
    commands: int
    linked: int
    timeout_ms: int


def encode(frame: Frame) -> bytes:
    """Return a frame's bytes, with a zero on both sides so that earlier damage cannot reach into it."""
    content = _HEAD.pack(frame.kind, frame.sequence) + frame.body
    return b"\0" + stuff(content + _CRC.pack(zlib.crc32(content))) + b"\0"


def decode(stuffed: bytes) -> Frame:
    """Decode the bytes between two zeros. Raises `Unreadable` if they are damaged."""
    content = unstuff(stuffed)
    if len(content) < OVERHEAD or zlib.crc32(content) != _CRC_RESIDUE:
        raise Unreadable("damaged", "its CRC is wrong")
    kind, sequence = _HEAD.unpack_from(content)
    return Frame(kind, sequence, content[_HEAD.size : -4])


def is_newer(sequence: int, last: int) -> bool:
    """Compare two sequence numbers, allowing for their wrapping at 16 bits."""
    return 0 < (sequence - last) & 0xFFFF < 0x8000


def stuff(content: bytes) -> bytes:
    """Remove zeros by Consistent Overhead Byte Stuffing: each non-zero run follows its length plus one."""
    stuffed = bytearray()
    for run in content.split(b"\0"):
        while len(run) >= 254:
            stuffed += b"\xff" + run[:254]
            run = run[254:]
        stuffed.append(len(run) + 1)
        stuffed += run
    return bytes(stuffed)


def unstuff(stuffed: bytes) -> bytes:
    """Undo `stuff`. Raises `Unreadable` if the bytes are cut short."""
    content = bytearray()
    start = 0
    while start < len(stuffed):
        code = stuffed[start]
        if not 0 < code <= len(stuffed) - start:
            raise Unreadable("damaged", "it is cut short")
        content += stuffed[start + 1 : start + code]
        start += code
        if code < 0xFF and start < len(stuffed):
            content.append(0)
    return bytes(content)
