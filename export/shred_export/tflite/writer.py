"""Writing a TFLite model, through the schema classes that ship with LiteRT."""

from collections.abc import Sequence
from typing import Any

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema
from numpy.typing import NDArray

HYBRID_VERSION = 9  # FULLY_CONNECTED with int8 weights, whose float inputs are quantised at each call
TYPES = {
    "float32": schema.TensorType.FLOAT32,
    "int32": schema.TensorType.INT32,
    "int8": schema.TensorType.INT8,
}


class TfliteWriter:
    """A TFLite model under construction.

    Tensors are known by name, and a method that makes one returns that name. Add operators in the order in
    which they must run.
    """

    def __init__(self) -> None:
        self._model = schema.ModelT(version=3, description="shred-edge", operatorCodes=[])
        self._model.buffers = [schema.BufferT()]  # by convention, the first is empty
        self._graph = schema.SubGraphT(name="main", tensors=[], operators=[])
        self._indices: dict[str, int] = {}
        self._codes: list[tuple[str, int]] = []

    def variable(self, name: str, shape: Sequence[int]) -> str:
        """Add a float32 tensor that is an input, or an operator's result."""
        return self._add(schema.TensorT(name=name, shape=list(shape), type=TYPES["float32"], buffer=0))

    def constant(self, value: NDArray[Any], name: str = "", scale: float | None = None) -> str:
        """Add a constant tensor, unless one has this name already. An int8 tensor needs a `scale`."""
        if name in self._indices:
            return name
        tensor = schema.TensorT(name=name or f"literal_{len(self._indices)}", shape=list(value.shape))
        tensor.type, tensor.buffer = TYPES[value.dtype.name], len(self._model.buffers)
        if scale is not None:
            tensor.quantization = schema.QuantizationParametersT(scale=[scale], zeroPoint=[0])
        self._model.buffers.append(schema.BufferT(data=np.frombuffer(value.tobytes(), np.uint8)))
        return self._add(tensor)

    def operator(
        self,
        kind: str,
        inputs: Sequence[str | None],
        outputs: Sequence[str],
        options: Any = None,
        version: int = 1,
    ) -> None:
        """Add a builtin operator, such as "ADD". None among `inputs` leaves out an optional one."""
        if (kind, version) not in self._codes:
            self._codes.append((kind, version))
            code = getattr(schema.BuiltinOperator, kind)
            self._model.operatorCodes.append(
                schema.OperatorCodeT(builtinCode=code, deprecatedBuiltinCode=code, version=version)
            )
        operator = schema.OperatorT(opcodeIndex=self._codes.index((kind, version)))
        operator.inputs = [-1 if name is None else self._indices[name] for name in inputs]
        operator.outputs = [self._indices[name] for name in outputs]
        if options is not None:
            operator.builtinOptions = options
            operator.builtinOptionsType = getattr(schema.BuiltinOptions, type(options).__name__[:-1])
        self._graph.operators.append(operator)

    def slice(self, x: str, begin: Sequence[int], y: str) -> str:
        """Fill the variable `y` with the block of `x` that starts at `begin`."""
        box = [self.constant(np.array(corner, np.int32)) for corner in (begin, self._shape(y))]
        self.operator("SLICE", [x, *box], [y], schema.SliceOptionsT())
        return y

    def int8_product(self, x: str, levels: NDArray[np.int8], scales: NDArray[np.float32], y: str) -> str:
        """Add the operators for y = scales ⊙ (levels · x).

        tflite-runtime 2.14 silently misreads a scale for each row. So the tensor has one scale, and a
        multiplication applies the rows' own.
        """
        product = self.variable(f"{y}.product", self._shape(y))
        options = schema.FullyConnectedOptionsT(asymmetricQuantizeInputs=True)
        operands = [x, self.constant(levels, scale=1.0), None]
        self.operator("FULLY_CONNECTED", operands, [product], options, HYBRID_VERSION)
        self.operator("MUL", [product, self.constant(scales)], [y], schema.MulOptionsT())
        return y

    def finish(self, inputs: Sequence[str], outputs: Sequence[str]) -> bytes:
        """Return the model as the bytes of a .tflite file."""
        self._graph.inputs = [self._indices[name] for name in inputs]
        self._graph.outputs = [self._indices[name] for name in outputs]
        self._model.subgraphs = [self._graph]
        builder = flatbuffers.Builder()
        builder.Finish(self._model.Pack(builder), file_identifier=b"TFL3")
        return bytes(builder.Output())

    def _shape(self, name: str) -> list[int]:
        return list(self._graph.tensors[self._indices[name]].shape)

    def _add(self, tensor: Any) -> str:
        self._indices[tensor.name] = len(self._graph.tensors)
        self._graph.tensors.append(tensor)
        return str(tensor.name)
