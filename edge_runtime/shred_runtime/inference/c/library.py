"""Compiles a program for this machine, keeps the result in the user's cache, and loads it."""

import ctypes
import hashlib
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from shred_runtime.inference.c.program import Program

COMPILERS = ("cc", "gcc", "clang")
FLAGS = ("-std=c99", "-O2", "-ftree-vectorize", "-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math")
NATIVE_FLAGS = {"x86_64": ("-march=native", "-mprefer-vector-width=512")}  # ARM's defaults lose little
COMPILE_TIMEOUT_S = 300
ALIGNMENT = 64


class Library:
    """A compiled program, with one `host` struct for it to work on, whose constants are filled in.

    Args:
        program: Gives the network and the constants.
        entry_points: C that declares the struct `host`, with `constants k` in it, and functions of a pointer
            to that.
        fields: The members of `host` that Python will read or write.

    Raises:
        RuntimeError: It does not compile here.
    """

    def __init__(self, program: Program, entry_points: str, fields: Sequence[str]) -> None:
        fields = [*(f"k.{name}" for name in program.constants), *fields]
        entries = "".join(f"offsetof(host, {name}), sizeof ((host *)0)->{name},\n" for name in fields)
        layout = f"const size_t layout[] = {{\n{entries}sizeof(host)}};\n"
        self._library = _load(
            "\n".join([program.state, program.kernels, program.network, entry_points, layout])
        )
        *places, size = (ctypes.c_size_t * (2 * len(fields) + 1)).in_dll(self._library, "layout")
        block = np.zeros(size + ALIGNMENT, np.uint8)
        self._host = block[-block.ctypes.data % ALIGNMENT :]
        self._places = dict(zip(fields, zip(places[::2], places[1::2], strict=True), strict=True))
        for name, constant in program.constants.items():
            *rows, columns = constant.value.shape
            self.array(f"k.{name}", constant.value.dtype).reshape(*rows, -1)[..., :columns] = constant.value

    def array(self, field: str, dtype: DTypeLike = np.float32) -> NDArray[Any]:
        """A member of `host`, as a flat array that shares its memory."""
        offset, size = self._places[field]
        return self._host[offset : offset + size].view(dtype)

    def function(self, name: str) -> Callable[[], int]:
        """An entry point, bound to `host`, which it keeps alive."""
        return partial(self._library[name], ctypes.byref(ctypes.c_char.from_buffer(self._host.data)))


def find_compiler() -> str | None:
    """The C compiler to use. None if there is none, or this is not Linux."""
    return next(filter(None, map(shutil.which, COMPILERS)), None) if sys.platform == "linux" else None


@cache
def _load(source: str) -> ctypes.PyDLL:
    """Load the source's library, compiling it unless the cache has it.

    A PyDLL keeps the interpreter's lock during a call, so that no other thread can delay a command.
    """
    flags = [*FLAGS, *NATIVE_FLAGS.get(platform.machine(), ()), "-shared", "-fPIC", "-xc", "-", "-lm"]
    key = repr([source, flags, _processor()])
    # Not through platformdirs, so that `Controller` needs no package but NumPy.
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
    kept = user_cache / "shred-edge/compiled" / hashlib.sha256(key.encode()).hexdigest()[:32]
    with suppress(OSError):
        for path in kept.glob("*.so"):
            # Each is named by its own hash, since one that a power cut left short would crash the process.
            if path.stat().st_uid in (0, os.getuid()) and path.stem == _digest(path):
                return ctypes.PyDLL(str(path))
    if not (compiler := find_compiler()):
        raise RuntimeError("it needs Linux and a C compiler. On Debian: sudo apt install gcc")
    try:
        kept.mkdir(parents=True, exist_ok=True)
        folder = tempfile.TemporaryDirectory(dir=kept)
    except OSError:  # with no cache to write to, every start compiles
        folder = tempfile.TemporaryDirectory()
    with folder:
        built = _compile([compiler, *flags], source, Path(folder.name, "built.so"))
        with suppress(OSError):
            built = built.replace(kept / f"{_digest(built)}.so")
        return ctypes.PyDLL(str(built))


def _compile(command: Sequence[str], source: str, out: Path) -> Path:
    try:
        subprocess.run(
            [*command, "-o", out],
            input=source,
            text=True,
            capture_output=True,
            timeout=COMPILE_TIMEOUT_S,
            check=True,
        )
    except subprocess.CalledProcessError as error:
        first_error = next((line for line in error.stderr.splitlines() if "error" in line), error.stderr)
        raise RuntimeError(f"{command[0]} failed: {first_error}") from error
    except subprocess.TimeoutExpired as error:
        raise RuntimeError(f"{command[0]} did not finish within {COMPILE_TIMEOUT_S} s") from error
    return out


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:32]


def _processor() -> str:
    """Its instruction sets, since a home folder may be shared with a machine that has others."""
    with suppress(OSError):
        if found := re.search(r"^(flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return found[0]
    return platform.machine()
