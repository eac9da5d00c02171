"""Compile generated C with real compilers, and call it."""

import ctypes
import subprocess

import numpy as np

from shred_runtime.control.c.compiled import MODES
from testkit import requirements

WARNINGS = ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wconversion", "-Wdouble-promotion", "-Werror"]
PACKAGES = {"arm-none-eabi-gcc": "gcc-arm-none-eabi libnewlib-arm-none-eabi", "avr-gcc": "gcc-avr avr-libc"}


def compile_c(compiler, *arguments):
    """Run a compiler, which must succeed and say nothing."""
    path = requirements.tool(compiler, PACKAGES.get(compiler, compiler))
    result = subprocess.run([path, *map(str, arguments)], capture_output=True, text=True, check=False)
    assert not result.returncode, result.stderr
    assert not result.stderr, result.stderr


class CompiledPolicy:
    """The files that `codegen` wrote to `folder`, as a shared library. `result` is what it returned."""

    def __init__(self, folder, result, *flags):
        compile_c(
            "gcc", "-std=c99", *flags, "-shared", "-fPIC", *folder.glob("*.c"), "-lm", "-o", folder / "lib.so"
        )
        self._library, self._name = ctypes.CDLL(str(folder / "lib.so")), result["name"]
        self._state = ctypes.create_string_buffer(result["ram_bytes"])
        self._width = sum(result["commands"].values())
        self.call("reset")

    def call(self, function, *arrays):
        pointers = [None if array is None else array.ctypes for array in arrays]
        return self._library[f"{self._name}_{function}"](self._state, *pointers)

    def passes_selftest(self):
        return bool(self.call("selftest") & 0xFF)

    def step(self, reading, function="step"):
        """Return the mode and the command."""
        command = np.full(self._width, np.nan, np.float32)
        return MODES[self.call(function, np.array(reading, np.float32), command)], command
