"""The C engine: the code that `codegen` writes, compiled for this machine."""

import struct
from collections.abc import Sequence
from functools import partial
from itertools import accumulate

from shred_common.arrays import Float32
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.c.int8 import exported_layers
from shred_runtime.inference.c.library import Library
from shred_runtime.inference.c.program import Program, has_large_basis
from shred_runtime.inference.engines.base import Decoder
from shred_runtime.inference.equations import Memory


class CEngine:
    """An `Engine` that copies a state into C only when it is given another than it last returned.

    Attributes:
        gives_commands: Whether `command` may be called.
    """

    name = "c"

    def __init__(self, bundle: Bundle, precision: str) -> None:
        self.precision, self.gives_commands = precision, not has_large_basis(bundle)
        self.decoders: dict[str, Decoder] = {}
        self._is_stateful = bundle.manifest.encoder == "stateful"
        program = Program(bundle, exported_layers(bundle) if precision == "int8" else {}, on_linux=True)
        fields = ["s.coefficients", "s.row", "s.memory", "command", "reading"]
        library = Library(program, program.source("engine.c"), fields + ["s.shortfall"] * self._is_stateful)
        self._coefficients, self._row, self._memory, self._command, reading = map(library.array, fields)
        self._shortfall = library.array("s.shortfall") if self._is_stateful else self._row[:0]
        self._write_reading = partial(
            struct.Struct(f"{len(bundle.manifest.sensors)}d").pack_into, reading.data, 0
        )
        self._act, self._act_on_reading, self._advance = map(
            library.function, ("act_on_row", "act_on_reading", "advance")
        )
        starts = accumulate(program.memory_sizes.values(), initial=0)
        self._fields = {
            name: (slice(start, start + array.size), array.shape)
            for (name, array), start in zip(program.memory.items(), starts, strict=False)
        }
        self._loaded: Memory | None = None

    def command(self, reading: Sequence[float], memory: Memory) -> Float32:
        """Scale a reading, act on it and decode the controls, all in one call of C."""
        if memory is not self._loaded:
            self._load(memory)
        self._write_reading(*reading)
        self._act_on_reading()
        return self._command.copy()

    def act(self, row: Float32, memory: Memory) -> Float32:
        self._prepare(row, memory)
        self._act()
        return self._coefficients.copy()

    def advance(self, row: Float32, memory: Memory) -> Memory:
        self._prepare(row, memory)
        self._advance()
        flat = self._memory.copy()
        fields = {name: flat[span].reshape(shape) for name, (span, shape) in self._fields.items()}
        if self._is_stateful:
            fields["primed"] = flat[None, : self._fields["forecaster"][0].stop]
        self._loaded = Memory(**fields)
        return self._loaded

    def _prepare(self, row: Float32, memory: Memory) -> None:
        if self._is_stateful:
            self._row[:], self._shortfall[:] = row[0, : len(self._row)], row[0, len(self._row) :]
        else:
            self._row[:] = row
        if memory is not self._loaded:
            self._load(memory)

    def _load(self, memory: Memory) -> None:
        for name, (span, _) in self._fields.items():
            self._memory[span] = getattr(memory, name).ravel()
        self._loaded = memory
