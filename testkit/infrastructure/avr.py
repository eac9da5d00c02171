"""Build an Arduino library's example sketches for an Uno with avr-gcc, and run them in simavr."""

import contextlib
import queue
import subprocess
import threading
from pathlib import Path

import pytest

from testkit import requirements
from testkit.infrastructure.devices import TIMEOUT_S, SerialDevice

LIBRARY = Path(__file__).parents[2] / "firmware_bridge/arduino/ShredLink"
ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")
CORE = ARDUINO / "cores/arduino"
CORE_SOURCES = ["main.cpp", "HardwareSerial.cpp", "HardwareSerial0.cpp", "Print.cpp", "abi.cpp", "hooks.c"]
CORE_SOURCES += ["wiring.c", "wiring_analog.c", "wiring_digital.c"]
UNO = ["-mmcu=atmega328p", "-DF_CPU=16000000L", "-DARDUINO=10807", "-DARDUINO_ARCH_AVR", "-DDECIMAL_DIG=17"]
UNO += ["-Os", "-ffunction-sections", "-fdata-sections"]
UNO += [f"-I{CORE}", f"-I{ARDUINO / 'variants/standard'}"]


def build_sketches(folder, library=LIBRARY):
    """Return each example's ELF file, by name. Our own code must compile without a warning."""
    compiler = requirements.tool("avr-gcc", "gcc-avr avr-libc")
    if not CORE.is_dir():
        pytest.skip("needs the Arduino core: apt install arduino-core-avr")

    def compile_(source, *flags):
        language = ["-std=gnu11"] if source.suffix == ".c" else ["-xc++", "-std=gnu++11", "-fno-exceptions"]
        target = folder / f"{source.name}.o"
        subprocess.run(
            [compiler, *UNO, f"-I{library / 'src'}", *language, *flags, "-c", source, "-o", target],
            check=True,
        )
        return target

    strict = ["-Wall", "-Wextra", "-Werror"]
    shared = [compile_(CORE / name, "-w") for name in CORE_SOURCES]
    shared += [compile_(source, *strict) for source in library.glob("src/*.c")]
    sketches = {}
    for source in library.glob("examples/*/*.ino"):
        sketches[source.stem] = elf = folder / f"{source.stem}.elf"
        objects = [compile_(source, *strict), *shared]
        subprocess.run([compiler, *UNO, "-Wl,--gc-sections", *objects, "-lm", "-o", elf], check=True)
    return sketches


def build_emulator(folder):
    """Compile uno.c, which runs a sketch in simavr, and return the program."""
    if not Path("/usr/include/simavr/sim_avr.h").exists():
        pytest.skip("needs simavr: apt install libsimavr-dev libelf-dev")
    source, program = Path(__file__).with_name("uno.c"), folder / "uno"
    subprocess.run(
        [requirements.tool("gcc", "gcc"), "-O2", source, "-lsimavr", "-lelf", "-o", program], check=True
    )
    return program


class Uno(contextlib.ExitStack):
    """An emulated board, as a context manager, with its serial port at `path` and `millivolts` on A0, A1."""

    def __init__(self, emulator, sketch, path, millivolts=(0, 0)):
        super().__init__()
        self.path = path
        self._command = [emulator, sketch]
        self._millivolts = millivolts
        self._changes, self._answers = queue.SimpleQueue(), queue.SimpleQueue()

    def __enter__(self):
        port = self.enter_context(SerialDevice(self.path)).fileno()
        command = [*self._command, *map(str, [port, *self._millivolts])]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "pass_fds": [port]}
        self._process = process = self.enter_context(subprocess.Popen(command, **pipes))
        watcher = threading.Thread(target=self._watch, args=[process.stdout])
        watcher.start()
        self.callback(watcher.join)
        self.callback(process.kill)
        return self

    def await_duty(self, wanted):
        """Wait until the motor's PWM duty cycle satisfies `wanted`.

        Returns:
            The duty cycle, and how many milliseconds the serial port had been silent when it was set.
        """
        while not wanted((change := self._changes.get(timeout=TIMEOUT_S))[0]):
            pass
        return change

    def set_input(self, pin, millivolts):
        """Set an analogue input, and return the PWM duty cycles of pins 3 and 5, out of 255."""
        self._process.stdin.write(b"%d %d\n" % (pin, millivolts))
        self._process.stdin.flush()
        return self._answers.get(timeout=TIMEOUT_S)

    def _watch(self, output):
        for line in output:
            if line.startswith(b"duty "):
                self._changes.put(tuple(map(float, line.split()[1:])))
            elif line.startswith(b"pwm "):
                self._answers.put(tuple(map(int, line.split()[1:])))
