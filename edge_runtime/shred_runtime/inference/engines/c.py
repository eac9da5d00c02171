"""The C engine: the code that `codegen` writes, compiled for this machine."""

from itertools import accumulate

from shred_common.arrays import Float32
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.c.int8 import exported_layers
from shred_runtime.inference.c.library import Library
from shred_runtime.inference.c.program import Program
from shred_runtime.inference.engines.base import Decoder
from shred_runtime.inference.equations import Memory


class CEngine:
    """An `Engine` whose state is copied into C's only when it is given another than it last returned."""

    name = "c"

    def __init__(self, bundle: Bundle, precision: str) -> None:
        self.precision = precision
        self.decoders: dict[str, Decoder] = {}
        self.int8 = exported_layers(bundle) if precision == "int8" else {}
        program = Program(bundle, self.int8, on_linux=True)
        fields = ["s.coefficients", "s.row", "s.memory", "reading", "command"]
        self._is_stateful = bundle.manifest.encoder == "stateful"
        library = Library(program, program.source("engine.c"), fields + ["s.shortfall"] * self._is_stateful)
        self._coefficients, self._row, self._memory = map(library.array, fields[:3])
        self._shortfall = library.array("s.shortfall") if self._is_stateful else self._row[:0]
        self._act, self._advance = library.function("act_on_row"), library.function("advance")
        starts = accumulate(program.memory_sizes.values(), initial=0)
        self._fields = {
            name: (slice(start, start + array.size), array.shape)
            for (name, array), start in zip(program.memory.items(), starts, strict=False)
        }
        self._loaded: Memory | None = None
        self.library = library

    def act(self, row: Float32, memory: Memory) -> Float32:
        self._load(row, memory)
        self._act()
        return self._coefficients.copy()

    def advance(self, row: Float32, memory: Memory) -> Memory:
        self._load(row, memory)
        self._advance()
        flat = self._memory.copy()
        fields = {name: flat[span].reshape(shape) for name, (span, shape) in self._fields.items()}
        if self._is_stateful:
            fields["primed"] = flat[None, : self._fields["forecaster"][0].stop]
        self._loaded = Memory(**fields)
        return self._loaded

    def _load(self, row: Float32, memory: Memory) -> None:
        if self._is_stateful:
            self._row[:], self._shortfall[:] = row[0, : len(self._row)], row[0, len(self._row) :]
        else:
            self._row[:] = row
        if memory is not self._loaded:
            for name, (span, _) in self._fields.items():
                self._memory[span] = getattr(memory, name).ravel()
            self._loaded = memory
