"""A bundle as C source and the constants that it reads: what `codegen` writes, and what Linux compiles."""

import re
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from importlib.resources import files
from operator import add
from string import Template
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from shred_common.arrays import Float32
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import spans
from shred_runtime.inference.c.constants import Constants, float_literal
from shred_runtime.inference.c.graph import Graph, Tensor, require_shape
from shred_runtime.inference.c.int8 import Quantised
from shred_runtime.inference.c.statements import Function, Writer
from shred_runtime.inference.encoders import equations_for
from shred_runtime.inference.equations import MAX_SCALED_READING, Memory

LARGE_BASIS_SIZE = 1 << 18


class CommandMap(NamedTuple):
    """How some of a command's values come from the coefficients."""

    span: slice  # of the coefficients
    matrix: Float32 | None  # (rank, width). None: the values are the coefficients
    is_fed_back: bool  # a stateful policy is told by how much the applied values differed

    @property
    def width(self) -> int:
        return int(self.span.stop - self.span.start if self.matrix is None else self.matrix.shape[1])


@dataclass(frozen=True)
class Supervision:
    """What a supervisor adds to a program."""

    maps: Sequence[CommandMap]  # one for each actuator
    sizes: Mapping[str, object]  # macros
    settings: Mapping[str, ArrayLike]  # constants
    types: str  # C that declares `policy_supervisor`


@dataclass
class Program:
    """The C for one bundle.

    Args:
        bundle: Only its shapes, and which of its constants are 0 or 1, reach the source.
        int8: The layers to hold as int8.
        supervision: Without it, the command is the values of every control.
        on_linux: Take readings as doubles, and keep the latent state for estimates.
        name: Begins each public identifier.

    Attributes:
        state: The source that declares `policy_state`.
        network: The source of the traced functions. It follows `state` and `kernels`.
        memory: The first value of each field of `policy_memory`.
        memory_sizes: The floats that each has room for.
        ram_bytes: The size of the state on a microcontroller, without the supervisor's part.
        operations: The arithmetic of a step, counting a multiply-add as two.
    """

    bundle: Bundle
    int8: Mapping[str, Quantised]
    supervision: Supervision | None = None
    on_linux: bool = False
    name: str = "policy"
    constants: Constants = field(default_factory=Constants)

    def __post_init__(self) -> None:
        manifest = self.bundle.manifest
        self._is_stateful = manifest.encoder == "stateful"
        self.maps = self.supervision.maps if self.supervision else _whole_controls(self.bundle, self.on_linux)
        self.width = sum(each.width for each in self.maps)
        self.rank = sum(output.rank for output in manifest.controls)
        self._feeds_back = self._is_stateful and any(each.is_fed_back for each in self.maps)
        start = self.bundle.arrays("start")
        unkept = ["primed"] * self._is_stateful + ["latent"] * (not self.on_linux)
        self.memory = {name: start[name] for name in Memory._fields if name not in unkept}

        self._layers: dict[str, Float32] = {}  # those that are not the bundle's own
        self._graph = Graph(ChainMap(self._layers, self.bundle.arrays("weights")))
        writer = Writer(self._graph, self._trace(), self.int8, self.constants)
        self._add_settings()
        self.operations = sum(writer.operations.values())
        self.widest_input = writer.widest_input
        arrays = {
            name: max(size, writer.read_sizes[f"s->{name}"])
            for name, size in self._arrays(writer.work_size).items()
        }
        self.memory_sizes = {
            name: max(array.size, writer.read_sizes[f"s->memory.{name}"])
            for name, array in self.memory.items()
        }
        self.ram_bytes = 4 * (sum(arrays.values()) + sum(self.memory_sizes.values()))
        self.state = self._state_source(arrays)
        self.kernels = f"#define WIDEST_INPUT {writer.widest_input}\n\n{self.source('kernels.h')}"
        self.network = self._network_source(writer)

    def source(self, file: str, package: str | None = __package__, **parts: object) -> str:
        """A file in a package's `sources`, under this program's name, with `parts` in its placeholders."""
        return Template(self.named(read_source(package, file))).substitute(parts)

    def named(self, text: str) -> str:
        """Hand-written C, with this program's name where it has "policy"."""
        text = re.sub(r"\bpolicy(?=_|\.[ch]\b)", self.name, text)
        return re.sub(r"\bPOLICY(?=_)", self.name.upper(), text)

    def _trace(self) -> list[Function]:
        graph, manifest = self._graph, self.bundle.manifest
        equations = equations_for(graph.weights, manifest, graph)
        memory = {name: graph.array(f"s->memory.{name}", array.shape) for name, array in self.memory.items()}
        policy, forecaster = memory["policy"], memory["forecaster"]
        primed = graph.concat([policy, forecaster], axis=1) if self._is_stateful else memory["primed"]
        row = act_row = graph.array("s->row", (1, self._row_size))
        if self._is_stateful:  # the shortfall changes between the two halves of a step
            before, after = (graph.array("s->shortfall", (1, self.rank)) for _ in range(2))
            act_row, row = graph.concat([row, before], axis=1), graph.concat([row, after], axis=1)
        following = dict(zip(Memory._fields, equations.advance(row, policy, forecaster), strict=True))
        first = {name: graph.constant(array, f"first.{name}") for name, array in self.memory.items()}
        coefficients = equations.act(act_row, primed)
        require_shape("the coefficients", coefficients.shape, (1, self.rank))
        require_shape("the forecast", memory["forecast"].shape, (1, len(manifest.sensors)))
        functions = [
            Function("The state before the first reading.", "clear_memory", self._in_memory(first)),
            Function(
                "The first half of a step: from the row to the coefficients.",
                "compute_coefficients",
                {"s->coefficients": coefficients},
            ),
            Function("From the coefficients to a command.", "decode", self._command(), ", float *command"),
            Function(
                "The second half: takes the row into memory.", "update_memory", self._in_memory(following)
            ),
        ]
        if self._feeds_back:
            comment = "What was applied less the command, as coefficients."
            functions.insert(-1, Function(comment, "compute_shortfall", {"s->shortfall": self._shortfall()}))
        return functions

    def _in_memory(self, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        for name, array in self.memory.items():
            require_shape(name, tensors[name].shape, array.shape)
        return {f"s->memory.{name}": tensors[name] for name in self.memory}

    def _command(self) -> dict[str, Tensor]:
        coefficients = self._graph.array("s->coefficients", (1, self.rank))
        parts = [
            self._times(coefficients[:, each.span], each.matrix, f"basis.{index}")
            for index, each in enumerate(self.maps)
        ]
        return {"command": self._graph.concat(parts, axis=1)}

    def _shortfall(self) -> Tensor:
        graph, start = self._graph, 0
        difference = graph.array("s->difference", (1, self.width))
        terms = {
            span.start: [graph.constant(np.zeros((1, span.stop - span.start), np.float32))]
            for span in spans(self.bundle.manifest.controls).values()
        }
        for index, each in enumerate(self.maps):
            if each.is_fed_back:
                inverse = None if each.matrix is None else np.linalg.pinv(each.matrix)
                part = difference[:, start : start + each.width]
                terms[each.span.start].append(self._times(part, inverse, f"inverse.{index}"))
            start += each.width
        return graph.concat([reduce(add, parts) for parts in terms.values()], axis=1)

    def _times(self, x: Tensor, matrix: Float32 | None, layer: str) -> Tensor:
        if matrix is None:
            return x
        self._layers |= {f"{layer}.weight": matrix.T, f"{layer}.bias": np.zeros(matrix.shape[1], np.float32)}
        return self._graph.linear(x, layer)

    def _add_settings(self) -> None:
        offset, scale = (np.array(self.bundle.manifest.scaling[key]) for key in ("offset", "scale"))
        require_shape("the scaling", offset.shape + scale.shape, 2 * (len(self.bundle.manifest.sensors),))
        rounded = offset if self.on_linux else offset.astype(np.float32)
        settings = {"offset": rounded, "offset_rest": offset - rounded, "scale": scale}
        for name, value in {**settings, **(self.supervision.settings if self.supervision else {})}.items():
            self.constants.add(name, np.atleast_1d(value), "real")

    @property
    def _row_size(self) -> int:
        """A stateful policy's shortfall is held apart from the rest of its row."""
        return len(self.bundle.manifest.sensors) * (2 if self._is_stateful else 1)

    def _arrays(self, work_size: int) -> dict[str, int]:
        arrays = {"work": work_size, "coefficients": self.rank, "row": self._row_size}
        arrays |= {"shortfall": self.rank} if self._is_stateful else {}
        return arrays | ({"difference": self.width} if self._feeds_back else {})

    def _state_source(self, arrays: Mapping[str, int]) -> str:
        return self.source(
            "state.h",
            sensors=len(self.bundle.manifest.sensors),
            controls=self.width,
            real="double" if self.on_linux else "float",
            memory="\n".join(f"  float {name}[{size}];" for name, size in self.memory_sizes.items()),
            arrays="\n".join(f"  float {name}[{size}];" for name, size in arrays.items()),
            supervisor_types=self.named(f"\n{self.supervision.types}") if self.supervision else "",
            supervisor_field=f"\n  {self.name}_supervisor supervisor;" if self.supervision else "",
        )

    def _network_source(self, writer: Writer) -> str:
        sizes = {
            "SENSORS": f"{self.name.upper()}_SENSORS",
            "CONTROLS": f"{self.name.upper()}_CONTROLS",
            "RANK": self.rank,
            "IS_STATEFUL": int(self._is_stateful),
            "FEEDS_BACK": int(self._feeds_back),
            "UPDATE_NEEDS_COEFFICIENTS": int("update_memory" in writer.dependent),
            "MAX_SCALED_READING": f"((real){float_literal(MAX_SCALED_READING)})",
            **(self.supervision.sizes if self.supervision else {}),
        }
        return self.source(
            "network.h",
            sizes="\n".join(f"#define {name} {value}" for name, value in sizes.items()),
            constants=self.constants.declarations(),
            functions=writer.source,
        )


def has_large_basis(bundle: Bundle) -> bool:
    """Whether a control's basis is too large to copy into a library. The C engine leaves it to Python."""
    return any(
        each.compressed and each.rank * each.size >= LARGE_BASIS_SIZE for each in bundle.manifest.controls
    )


def read_source(package: str | None, file: str) -> str:
    """The text of a file in a package's `sources`."""
    return files(package or "").joinpath(f"sources/{file}").read_text(encoding="utf-8")


def _whole_controls(bundle: Bundle, on_linux: bool) -> list[CommandMap]:
    controls, as_coefficients = bundle.manifest.controls, on_linux and has_large_basis(bundle)
    return [
        CommandMap(span, None if as_coefficients else bundle.basis(output.name), not output.compressed)
        for output, span in zip(controls, spans(controls).values(), strict=True)
    ]
