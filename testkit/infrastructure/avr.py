"""Build an Arduino library's example sketches for an Uno with the IDE's builder, and run them in simavr."""

import contextlib
import queue
import shutil
import subprocess
import threading
from pathlib import Path

import pytest

from testkit import requirements
from testkit.infrastructure.devices import TIMEOUT_S, SerialDevice

LIBRARY = Path(__file__).parents[2] / "firmware_bridge/arduino/ShredLink"
HARDWARE = "/usr/share/arduino/hardware"
UNO = ["-fqbn", "arduino:avr:uno", "-hardware", HARDWARE, "-hardware", "/usr/share/arduino-builder"]
UNO += ["-tools", "/usr/bin", "-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=17"]  # Debian's core lacks it


def build_sketch(source, folder, library=None):
    """Build a sketch as the Arduino IDE does. Return its ELF file, and any warnings but the core's."""
    builder = requirements.tool("arduino-builder", "arduino-builder arduino-core-avr gcc-avr avr-libc")
    (build := folder / f"{source.stem}-build").mkdir()
    options = ["-warnings", "all", "-build-path", build]
    if library:
        shutil.copytree(library, folder / "libraries" / library.name, dirs_exist_ok=True)
        options += ["-libraries", folder / "libraries"]
    done = subprocess.run([builder, "-compile", *UNO, *options, source], capture_output=True, text=True)
    said = done.stdout + done.stderr
    assert done.returncode == 0, said
    warnings = [line for line in said.splitlines() if "warning" in line.lower() and HARDWARE not in line]
    return build / f"{source.name}.elf", warnings


def build_sketches(folder, library=LIBRARY):
    """Return each example's ELF file, by name. Our own code must compile without a warning."""
    sketches = {}
    for source in library.glob("examples/*/*.ino"):
        sketches[source.stem], warnings = build_sketch(source, folder, library)
        assert not warnings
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
