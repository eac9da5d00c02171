"""Converting the step graphs from ONNX to TFLite.

Only their few operators are covered. Each becomes long-established builtins, which old interpreters have.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import onnx
from ai_edge_litert import schema_py_generated as schema
from numpy.typing import NDArray
from onnx import helper, numpy_helper

from shred_common.errors import ShredError
from shred_export.tflite.writer import TfliteWriter


def to_tflite(model: onnx.ModelProto) -> bytes:
    """Convert a graph whose shapes are inferred. Raises ShredError for an operator that is not covered."""
    return Converter(model.graph).run()


class Converter:
    """The conversion of one graph, with a method for each kind of ONNX node."""

    def __init__(self, graph: onnx.GraphProto) -> None:
        self._graph, self._writer = graph, TfliteWriter()
        self._constants = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
        self._quantised: dict[str, tuple[NDArray[Any], NDArray[Any]]] = {}
        self._shapes = {
            value.name: [dimension.dim_value for dimension in value.type.tensor_type.shape.dim]
            for value in (*graph.input, *graph.value_info, *graph.output)
        }

    def run(self) -> bytes:
        rules: dict[str, Callable[[onnx.NodeProto], None]] = {
            "Add": partial(self._direct, "ADD", schema.AddOptionsT()),
            "Sub": partial(self._direct, "SUB", schema.SubOptionsT()),
            "Mul": partial(self._direct, "MUL", schema.MulOptionsT()),
            "Div": partial(self._direct, "DIV", schema.DivOptionsT()),
            "Sqrt": partial(self._direct, "SQRT", None),
            "Min": partial(self._direct, "MINIMUM", None),
            "Max": partial(self._direct, "MAXIMUM", None),
            "Relu": partial(self._direct, "RELU", None),
            "Sigmoid": partial(self._direct, "LOGISTIC", None),
            "Tanh": partial(self._direct, "TANH", None),
            "Concat": self._concat,
            "DequantizeLinear": self._dequantise,
            "Gemm": self._gemm,
            "Slice": self._slice,
            "Split": self._split,
        }
        inputs = [self._variable(value.name) for value in self._graph.input]
        for node in self._graph.node:
            if node.op_type not in rules:
                raise ShredError(
                    f'The ONNX operator "{node.op_type}" cannot be lowered. Use only: {", ".join(rules)}.'
                )
            rules[node.op_type](node)
        return self._writer.finish(inputs, [value.name for value in self._graph.output])

    def _direct(self, kind: str, options: Any, node: onnx.NodeProto) -> None:
        """Convert a node for which TFLite has a builtin with the same inputs."""
        self._writer.operator(kind, list(map(self._operand, node.input)), self._results(node), options)

    def _concat(self, node: onnx.NodeProto) -> None:
        self._direct("CONCATENATION", schema.ConcatenationOptionsT(axis=_axis(node)), node)

    def _split(self, node: onnx.NodeProto) -> None:
        axis = self._writer.constant(np.array(_axis(node), np.int32))
        options = schema.SplitOptionsT(numSplits=len(node.output))
        self._writer.operator("SPLIT", [axis, node.input[0]], self._results(node), options)

    def _slice(self, node: onnx.NodeProto) -> None:
        self._writer.slice(node.input[0], self._constants[node.input[1]].tolist(), *self._results(node))

    def _dequantise(self, node: onnx.NodeProto) -> None:
        """Remember int8 weights for the `Gemm` that uses them, since TFLite multiplies by them directly."""
        self._quantised[node.output[0]] = self._constants[node.input[0]], self._constants[node.input[1]]

    def _gemm(self, node: onnx.NodeProto) -> None:
        x, weight, bias = node.input
        if weight not in self._quantised:
            self._direct("FULLY_CONNECTED", schema.FullyConnectedOptionsT(), node)
            return
        writer, [y] = self._writer, self._results(node)
        scaled = writer.int8_product(
            x, *self._quantised[weight], writer.variable(f"{y}.scaled", self._shapes[y])
        )
        writer.operator("ADD", [scaled, self._operand(bias)], [y], schema.AddOptionsT())

    def _operand(self, name: str) -> str:
        """Return a node's input by name, first adding it to the model if it is a constant."""
        return self._writer.constant(self._constants[name], name) if name in self._constants else name

    def _results(self, node: onnx.NodeProto) -> list[str]:
        """Add a node's outputs to the model, and return their names."""
        return list(map(self._variable, node.output))

    def _variable(self, name: str) -> str:
        return self._writer.variable(name, self._shapes[name])


def _axis(node: onnx.NodeProto) -> int:
    return int(helper.get_node_attr_value(node, "axis"))
