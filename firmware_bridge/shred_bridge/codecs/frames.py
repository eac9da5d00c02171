"""The binary serial protocol's bytes. docs/reference/frames.md specifies it."""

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


class Kind(IntEnum):
    HELLO = 1
    GREETING = 2
    READINGS = 3
    COMMANDS = 4


class Frame(NamedTuple):
    kind: int
    sequence: int
    body: bytes


class Greeting(NamedTuple):
    version: int
    sensors: int
    commands: int
    linked: int
    timeout_ms: int


def encode(frame: Frame) -> bytes:
    """With a zero on both sides, so that damage before a frame cannot reach into it."""
    content = _HEAD.pack(frame.kind, frame.sequence) + frame.body
    return b"\0" + stuff(content + _CRC.pack(zlib.crc32(content))) + b"\0"


def decode(stuffed: bytes) -> Frame:
    """From the bytes between two zeros."""
    content = unstuff(stuffed)
    if len(content) < OVERHEAD or _CRC.pack(zlib.crc32(content[:-4])) != content[-4:]:
        raise Unreadable("damaged", "its CRC is wrong")
    kind, sequence = _HEAD.unpack_from(content)
    return Frame(kind, sequence, content[_HEAD.size : -4])


def is_newer(sequence: int, last: int) -> bool:
    return 0 < (sequence - last) & 0xFFFF < 0x8000


def stuff(content: bytes) -> bytes:
    """Consistent Overhead Byte Stuffing: each run of non-zero bytes follows its length plus one."""
    stuffed = bytearray()
    for run in content.split(b"\0"):
        while len(run) >= 254:
            stuffed += b"\xff" + run[:254]
            run = run[254:]
        stuffed.append(len(run) + 1)
        stuffed += run
    return bytes(stuffed)


def unstuff(stuffed: bytes) -> bytes:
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
