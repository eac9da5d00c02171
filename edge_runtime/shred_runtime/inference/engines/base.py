"""The interface of an engine, and the names of the exported graphs' tensors."""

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
    """Computes the two halves of a step, as `Equations` defines them, with some library.

    An engine keeps no state between calls, so runners in one thread can share it. It must not modify its
    arguments, or any array that it has returned, since old states are kept without copying. If it cannot run
    here, it raises ImportError, OSError or RuntimeError, and the next engine is tried.

    Attributes:
        name: Its key in `ENGINES`.
        precision: "float32" or "int8".
    """

    name: str
    precision: str

    def act(self, row: Float32, memory: Memory) -> Float32:
        """The controls' coefficients, (rank,), for a scaled reading, (1, sensors)."""

    def advance(self, row: Float32, memory: Memory) -> Memory:
        """The state after this scaled reading."""

    @property
    def decoders(self) -> dict[str, Decoder]:
        """Its own decoders, by output, for any controls that it decodes faster than NumPy does."""


def decode_member(index: int) -> str:
    """The name in a bundle of the graph that decodes the output with this index, if it has one."""
    return f"graphs/decode.{index}.int8.tflite"
