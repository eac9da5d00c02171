"""The desktop's end of the protocol that `policy_hil.h` specifies and speaks."""

import struct
import zlib
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from shred_common.arrays import Float32
from shred_common.errors import ShredError

GREETING = b"shred\x01"  # with the protocol's version
MODES = ("waiting", "live", "partial", "blind", "safe")
IDENTITY, STEP, CRC = struct.Struct("<I?"), struct.Struct("<BHI"), struct.Struct("<I")
GREETING_TRIES, GREETING_TIMEOUT_S = 30, 1.0  # a board may have to boot, and then runs its self-test
STEP_TIMEOUT_S = 30.0
QUIET_S = 0.2


class Port(Protocol):
    """A serial port, or an emulator's."""

    timeout: float | None

    def write(self, data: bytes, /) -> object: ...
    def read(self, size: int, /) -> bytes: ...


class Identity(NamedTuple):
    fingerprint: int
    passed_selftest: bool


class Answer(NamedTuple):
    """What the firmware says of one step."""

    mode: str
    rejected: int  # readings that it took for spikes, or for those of a stuck sensor
    ticks: int  # of its clock, that the step took
    command: Float32


class Firmware:
    """A controller at the far end of a port. Its methods raise ShredError if it does not answer properly."""

    def __init__(self, name: str, port: Port, sensors: int, controls: int) -> None:
        self._name, self._port, self._sensors, self._controls = name, port, sensors, controls

    def connect(self) -> Identity:
        """Wait until it answers, and discard all that it said before."""
        port, heard = self._port, b""
        port.timeout = GREETING_TIMEOUT_S
        for _ in range(GREETING_TRIES):
            port.write(bytes(4 * self._sensors + CRC.size) + b"H")  # zeros end a step that was cut short
            if GREETING in (heard := heard + port.read(len(GREETING) + IDENTITY.size + CRC.size)):
                port.timeout = QUIET_S
                port.read(1 << 16)  # the answers to any earlier tries
                return self.reset()
        raise ShredError(
            f"{self._name}: no test firmware answers. Upload the Hil sketch from `codegen --arduino`, "
            "and check --baud."
        )

    def reset(self) -> Identity:
        self._port.write(b"H")
        return Identity(*IDENTITY.unpack_from(self._receive(len(GREETING) + IDENTITY.size), len(GREETING)))

    def step(self, reading: ArrayLike) -> Answer:
        with np.errstate(over="ignore"):
            request = b"S" + np.asarray(reading, "<f4").tobytes()
        self._port.write(request + CRC.pack(zlib.crc32(request)))
        answer = self._receive(STEP.size + 4 * self._controls)
        mode, rejected, ticks = STEP.unpack_from(answer)
        return Answer(MODES[mode], rejected, ticks, np.frombuffer(answer, "<f4", offset=STEP.size))

    def _receive(self, size: int) -> bytes:
        self._port.timeout = STEP_TIMEOUT_S
        answer = self._port.read(size + CRC.size)
        if answer[size:] != CRC.pack(zlib.crc32(answer[:size])):
            what = "a damaged answer" if len(answer) > size else f"no answer within {STEP_TIMEOUT_S:g} s"
            raise ShredError(
                f"{self._name}: gave {what}. It may have run out of RAM, or the cable may be bad."
            )
        return answer[:size]
