"""Builds test firmware with a cross-compiler, and runs it in an emulator whose UART is a pair of pipes."""

import queue
import shutil
import subprocess
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from subprocess import PIPE
from typing import NamedTuple

from shred_common.errors import InputError, ShredError

SOURCES = Path(__file__).with_name("sources")
COMMON_FLAGS = ("-std=gnu99", "-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections")

Argument = str | Path


class Sizes(NamedTuple):
    """What a firmware takes, in bytes, without its stack."""

    flash: int
    ram: int


@dataclass(frozen=True)
class Chip:
    """A microcontroller that can be emulated."""

    tools: str  # the prefix of its compiler's name
    flags: Sequence[Argument]
    main: str  # in `sources`
    packages: str  # Debian's
    emulator: Callable[[Path], list[Argument]]  # from a firmware to the command line that runs it
    capacity: Sizes
    unit: str  # in which a step's length is given
    units_per_tick: float  # of its firmware's clock
    unit_s: float | None  # None: the emulator does not know how long one takes

    def build(self, sources: Sequence[Argument], include: Path, out: Path) -> Sizes:
        """Compile the test firmware with these sources, which define what `include/policy.h` declares."""
        compiler = _tool(f"{self.tools}gcc", self.packages)
        _run(
            [
                compiler,
                *COMMON_FLAGS,
                *self.flags,
                f"-I{include}",
                SOURCES / self.main,
                *sources,
                "-lm",
                "-o",
                out,
            ]
        )
        text, data, bss = map(
            int, _run([_tool(f"{self.tools}size", self.packages), out]).split("\n")[1].split()[:3]
        )
        return Sizes(text + data, data + bss)


def _qemu(firmware: Path) -> list[Argument]:
    """Each instruction takes 2⁶ ns of emulated time, which is how the firmware's timer counts them."""
    machine = ["-machine", "mps2-an386", "-icount", "shift=6", "-display", "none", "-monitor", "none"]
    uart = ["-chardev", "stdio,id=uart,signal=off", "-serial", "chardev:uart"]
    return [_tool("qemu-system-arm", "qemu-system-arm"), *machine, *uart, "-kernel", firmware]


def _simavr(firmware: Path) -> list[Argument]:
    program, packages = firmware.with_name("simavr"), "gcc libsimavr-dev libelf-dev"
    try:
        _run([_tool("cc", packages), "-O2", SOURCES / "simavr.c", "-lsimavr", "-lelf", "-o", program])
    except ShredError as error:
        raise InputError(
            f"--target uno needs simavr. On Debian: sudo apt install {packages}\n{error}"
        ) from error
    return [program, firmware]


CORTEX_M4 = ("-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2")
CHIPS = {
    "cortex-m4": Chip(
        "arm-none-eabi-",
        [*CORTEX_M4, "--specs=nano.specs", "-nostartfiles", "-T", SOURCES / "cortex_m4.ld"],
        "cortex_m4.c",
        "gcc-arm-none-eabi libnewlib-arm-none-eabi",
        _qemu,
        Sizes(4 << 20, 4 << 20),
        "instructions",
        units_per_tick=40 / 64,  # a tick of the 25 MHz timer is 40 ns
        unit_s=None,
    ),
    "uno": Chip(
        "avr-",
        ["-mmcu=atmega328p", "-Os"],
        "uno.c",
        "gcc-avr avr-libc",
        _simavr,
        Sizes(32_256, 2048),  # less the bootloader
        "cycles",
        units_per_tick=1,
        unit_s=1 / 16e6,
    ),
}


class EmulatedPort:
    """An emulator's UART, with the methods of a serial port that the test uses."""

    def __init__(self, process: subprocess.Popen[bytes], log: Path) -> None:
        self.timeout: float | None = None
        self._process, self._log, self._received = process, log, bytearray()
        self._chunks: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self.listener = threading.Thread(target=self._listen, name="emulator", daemon=True)
        self.listener.start()

    def write(self, data: bytes, /) -> None:
        assert self._process.stdin
        with suppress(BrokenPipeError):  # `read` says why
            self._process.stdin.write(data)

    def read(self, size: int, /) -> bytes:
        with suppress(queue.Empty):
            while len(self._received) < size:
                if not (chunk := self._chunks.get(timeout=self.timeout)):
                    raise ShredError(
                        f"The emulator stopped. It said:\n{self._log.read_text(errors='replace')}"
                    )
                self._received += chunk
        data, self._received = self._received[:size], self._received[size:]
        return bytes(data)

    def _listen(self) -> None:
        assert self._process.stdout
        while chunk := self._process.stdout.read(1 << 16):
            self._chunks.put(chunk)
        self._chunks.put(b"")


@contextmanager
def emulated(chip: Chip, firmware: Path) -> Iterator[EmulatedPort]:
    """Run a firmware until the context ends."""
    command, log = chip.emulator(firmware), firmware.with_suffix(".log")
    with (
        log.open("wb") as errors,
        subprocess.Popen(command, 0, stdin=PIPE, stdout=PIPE, stderr=errors) as process,
    ):
        port = EmulatedPort(process, log)
        try:
            yield port
        finally:
            process.kill()
            port.listener.join()


def _tool(name: str, packages: str) -> str:
    if not (path := shutil.which(name)):
        raise InputError(
            f"--target needs {name}, which is not installed. On Debian: sudo apt install {packages}"
        )
    return path


def _run(command: Sequence[Argument]) -> str:
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode:
        raise ShredError(f"{Path(command[0]).name} failed:\n{result.stderr.strip()[-2000:]}")
    return result.stdout
