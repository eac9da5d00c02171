"""The exported graphs under LiteRT, or under tflite-runtime, which has the same interface."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

from shred_runtime.arrays import Float32
from shred_runtime.bundle import Bundle
from shred_runtime.equations import Memory

ACT_INPUTS, ACT_OUTPUTS = ("row", "primed"), ("coefficients",)
ADVANCE_INPUTS = ("row", "policy", "forecaster")
ADVANCE_OUTPUTS = tuple(f"next_{name}" for name in Memory._fields)


class Graph:
    """An interpreter whose tensors are bound by name, since conversion may reorder them."""

    def __init__(self, interpreter: Any, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        interpreter.allocate_tensors()
        details = interpreter.get_input_details() + interpreter.get_output_details()
        index = {tensor["name"]: tensor["index"] for tensor in details}
        self._inputs = [index[name] for name in inputs]
        self._outputs = [index[name] for name in outputs]
        self._interpreter = interpreter

    def __call__(self, *inputs: Float32) -> list[Float32]:
        interpreter = self._interpreter
        for index, value in zip(self._inputs, inputs, strict=True):
            interpreter.set_tensor(index, value)
        interpreter.invoke()
        return [interpreter.get_tensor(index) for index in self._outputs]


class TfliteEngine:
    def __init__(self, bundle: Bundle, name: str, package: str, precision: str) -> None:
        self.name, self.precision = name, precision

        def interpreter(graph: str) -> Any:
            content = bundle.members[f"graphs/{graph}.tflite"]
            return import_module(f"{package}.interpreter").Interpreter(model_content=content, num_threads=1)

        self._act = Graph(interpreter(f"act.{precision}"), ACT_INPUTS, ACT_OUTPUTS)
        self._advance = Graph(interpreter("advance.float32"), ADVANCE_INPUTS, ADVANCE_OUTPUTS)

    def act(self, row: Float32, memory: Memory) -> Float32:
        return self._act(row, memory.primed)[0].ravel()

    def advance(self, row: Float32, memory: Memory) -> Memory:
        return Memory(*self._advance(row, memory.policy, memory.forecaster))
