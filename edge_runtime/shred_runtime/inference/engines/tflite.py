"""The LiteRT engine. It also serves tflite-runtime, the older package with the same interface."""

import os
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from shred_common.arrays import Float32
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.verified_zip import LARGE_BYTES
from shred_runtime.inference.engines import base
from shred_runtime.inference.engines.xnnpack_notice import discard_notice
from shred_runtime.inference.equations import Memory


class Graph:
    """One TFLite graph as a function. Tensors are bound by name, since conversion may reorder them."""

    def __init__(self, module: Any, content: bytes, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        discard_notice(module)
        interpreter = _interpreter(module, content)
        interpreter.allocate_tensors()
        details = interpreter.get_input_details() + interpreter.get_output_details()
        index = {tensor["name"]: tensor["index"] for tensor in details}
        self.inputs = [index[name] for name in inputs]
        self.outputs = [index[name] for name in outputs]
        self.set, self.invoke, self.get = interpreter.set_tensor, interpreter.invoke, interpreter.get_tensor

    def __call__(self, *inputs: Float32) -> list[Float32]:
        for index, value in zip(self.inputs, inputs, strict=True):
            self.set(index, value)
        self.invoke()
        return [self.get(index) for index in self.outputs]


class TfliteEngine:
    """An `Engine` that runs the bundle's TFLite graphs. In int8, `advance` stays in float32."""

    def __init__(self, bundle: Bundle, name: str, module_name: str, precision: str) -> None:
        self.name, self.precision = name, precision
        module, members = import_module(module_name), bundle.members
        act, advance = members[f"graphs/act.{precision}.tflite"], members["graphs/advance.float32.tflite"]
        self._act = Graph(module, act, base.ACT_INPUTS, base.ACT_OUTPUTS)
        self._advance = Graph(module, advance, base.ADVANCE_INPUTS, base.ADVANCE_OUTPUTS)
        self.decoders = {
            output.name: decoder(module, members[member])
            for index, output in enumerate(bundle.manifest.controls)
            if precision == "int8" and (member := base.decode_member(index)) in members
        }

    def act(self, row: Float32, memory: Memory) -> Float32:
        graph = self._act  # written out, because its loops would add a fifth to the time
        graph.set(graph.inputs[0], row)
        graph.set(graph.inputs[1], memory.primed)
        graph.invoke()
        coefficients: Float32 = graph.get(graph.outputs[0])[0]
        return coefficients

    def advance(self, row: Float32, memory: Memory) -> Memory:
        return Memory(*self._advance(row, memory.policy, memory.forecaster))


def decoder(module: Any, content: bytes) -> base.Decoder:
    """A decoder that runs an exported int8 graph of a POD basis."""
    graph = Graph(module, content, base.DECODE_INPUTS, base.DECODE_OUTPUTS)
    return lambda coefficients: graph(coefficients[None])[0][0]


def _interpreter(module: Any, content: bytes) -> Any:
    """Load a graph. A large one is mapped from a private file, so that unused pages can be dropped."""
    if len(content) > LARGE_BYTES and os.name == "posix":
        with suppress(OSError), tempfile.NamedTemporaryFile(suffix=".tflite") as file:
            file.write(content)
            file.flush()
            return module.Interpreter(model_path=file.name, num_threads=1)
    return module.Interpreter(model_content=content, num_threads=1)
