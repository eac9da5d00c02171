"""Tracing the step equations into ONNX graphs, by running them on symbols that record each operator.

The runtime runs the same equations on NumPy arrays, so the two cannot drift apart.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import helper, numpy_helper

from shred_common.arrays import Float32
from shred_runtime.bundle.manifest import Manifest
from shred_runtime.inference.encoders import equations_for
from shred_runtime.inference.engines.base import ACT_INPUTS, ACT_OUTPUTS, ADVANCE_INPUTS, ADVANCE_OUTPUTS
from shred_runtime.inference.equations import Memory

OPSET, IR_VERSION = 13, 7  # old enough for the ONNX Runtime of any board
END = 2**31 - 1  # as the end of a slice: to the end of the axis


@dataclass(frozen=True)
class Symbol:
    """A tensor in the graph being traced. Arithmetic on it adds a node to that graph."""

    tracer: "Tracer"
    name: str

    def __add__(self, other: "Symbol") -> "Symbol":
        return self.tracer.node("Add", self, other)

    def __sub__(self, other: "Symbol") -> "Symbol":
        return self.tracer.node("Sub", self, other)

    def __mul__(self, other: "Symbol") -> "Symbol":
        return self.tracer.node("Mul", self, other)

    def __truediv__(self, other: "Symbol") -> "Symbol":
        return self.tracer.node("Div", self, other)

    def __getitem__(self, index: slice | tuple[slice, slice]) -> "Symbol":
        axes = index if isinstance(index, tuple) else (index, slice(None))
        starts = np.array([axis.start or 0 for axis in axes], np.int64)
        ends = np.array([END if axis.stop is None else axis.stop for axis in axes], np.int64)
        return self.tracer.node("Slice", self, self.tracer.constant(starts), self.tracer.constant(ends))


class Tracer:
    """The equations' `Operators`, implemented by collecting ONNX nodes and constants."""

    def __init__(self, weights: Mapping[str, Float32]) -> None:
        self._weights = weights
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[str, onnx.TensorProto] = {}

    def constant(self, value: NDArray[Any], name: str = "") -> Symbol:
        name = name or f"constant_{len(self.constants)}"
        self.constants[name] = numpy_helper.from_array(value, name)
        return Symbol(self, name)

    def linear(self, x: Symbol, layer: str) -> Symbol:
        names = (f"{layer}.weight", f"{layer}.bias")
        return self.node("Gemm", x, *(self.constant(self._weights[name], name) for name in names), transB=1)

    def sigmoid(self, x: Symbol) -> Symbol:
        return self.node("Sigmoid", x)

    def tanh(self, x: Symbol) -> Symbol:
        return self.node("Tanh", x)

    def relu(self, x: Symbol) -> Symbol:
        return self.node("Relu", x)

    def sqrt(self, x: Symbol) -> Symbol:
        return self.node("Sqrt", x)

    def minimum(self, x: Symbol, y: Symbol) -> Symbol:
        return self.node("Min", x, y)

    def maximum(self, x: Symbol, y: Symbol) -> Symbol:
        return self.node("Max", x, y)

    def split(self, x: Symbol, parts: int, axis: int) -> Sequence[Symbol]:
        return self._emit("Split", [x], parts, axis=axis)

    def concat(self, xs: Sequence[Symbol], axis: int) -> Symbol:
        return self.node("Concat", *xs, axis=axis)

    def node(self, operator: str, *inputs: Symbol, **attributes: Any) -> Symbol:
        return self._emit(operator, inputs, 1, **attributes)[0]

    def _emit(self, operator: str, inputs: Sequence[Symbol], count: int, **attributes: Any) -> list[Symbol]:
        names = [f"{operator.lower()}_{len(self.nodes)}_{index}" for index in range(count)]
        self.nodes.append(helper.make_node(operator, [x.name for x in inputs], names, **attributes))
        return [Symbol(self, name) for name in names]


def step_graphs(
    weights: Mapping[str, Float32], manifest: Manifest, start: Memory
) -> dict[str, onnx.ModelProto]:
    """Trace the `act` and `advance` graphs, with all state as explicit inputs and outputs.

    `start` gives the shapes of that state.
    """
    shapes = {name: array.shape for name, array in start._asdict().items()} | {"row": (1, manifest.row_size)}

    def trace(
        name: str, step: Callable[..., Sequence[Symbol]], inputs: Sequence[str], outputs: Sequence[str]
    ) -> onnx.ModelProto:
        tracer = Tracer(weights)
        results = step(equations_for(weights, manifest, tracer), *(Symbol(tracer, name) for name in inputs))
        public = {result.name: name for result, name in zip(results, outputs, strict=True)}
        for node in tracer.nodes:
            for names in (node.input, node.output):
                names[:] = [public.get(name, name) for name in names]
        graph = helper.make_graph(
            tracer.nodes,
            name,
            [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shapes[name]) for name in inputs],
            [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None) for name in outputs],
            list(tracer.constants.values()),
        )
        opsets = [helper.make_opsetid("", OPSET)]
        model = helper.make_model(
            graph, opset_imports=opsets, ir_version=IR_VERSION, producer_name="shred-edge"
        )
        return onnx.shape_inference.infer_shapes(model, strict_mode=True)

    return {
        "act": trace("act", lambda equations, *args: [equations.act(*args)], ACT_INPUTS, ACT_OUTPUTS),
        "advance": trace(
            "advance", lambda equations, *args: equations.advance(*args), ADVANCE_INPUTS, ADVANCE_OUTPUTS
        ),
    }
