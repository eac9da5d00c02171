"""What an engine does, and what the exported graphs call their tensors."""

from collections.abc import Callable
from typing import Protocol

from shred_common.arrays import Float32
from shred_runtime.inference.equations import Memory

ACT_INPUTS, ACT_OUTPUTS = ("row", "primed"), ("coefficients",)
ADVANCE_INPUTS = ("row", "policy", "forecaster")
ADVANCE_OUTPUTS = tuple(f"next_{name}" for name in Memory._fields)
DECODE_INPUTS, DECODE_OUTPUTS = ("coefficients",), ("values",)

Decoder = Callable[[Float32], Float32]  # from one output's coefficients, (rank,), to its values, (size,)


class Engine(Protocol):
    name: str
    precision: str

    def act(self, row: Float32, memory: Memory) -> Float32:
        """The control's coefficients, (rank,), for a scaled reading, (1, sensors)."""

    def advance(self, row: Float32, memory: Memory) -> Memory: ...

    @property
    def decoders(self) -> dict[str, Decoder]:
        """For the controls that it decodes faster than NumPy does."""


def decode_member(index: int) -> str:
    """Where a bundle keeps the graph that decodes the output of this number, if it has one."""
    return f"graphs/decode.{index}.int8.tflite"
