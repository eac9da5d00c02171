"""The ONNX Runtime engine, on the processor or on a Jetson's GPU."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

from shred_common.arrays import Float32
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.engines.base import ACT_OUTPUTS, ADVANCE_OUTPUTS, Decoder
from shred_runtime.inference.equations import Memory


class OnnxEngine:
    """An `Engine` that runs the bundle's ONNX graphs with one execution provider."""

    def __init__(self, bundle: Bundle, name: str, precision: str, provider: str) -> None:
        self.name, self.precision = name, precision
        self.decoders: dict[str, Decoder] = {}
        self._act = _session(bundle.members[f"graphs/act.{precision}.onnx"], provider)
        self._advance = _session(bundle.members["graphs/advance.float32.onnx"], provider)

    def act(self, row: Float32, memory: Memory) -> Float32:
        coefficients: Float32 = _run(self._act, ACT_OUTPUTS, {"row": row, "primed": memory.primed})[0][0]
        return coefficients

    def advance(self, row: Float32, memory: Memory) -> Memory:
        inputs = {"row": row, "policy": memory.policy, "forecaster": memory.forecaster}
        return Memory(*_run(self._advance, ADVANCE_OUTPUTS, inputs))


def _session(graph: bytes, provider: str) -> Any:
    """A single-threaded session on exactly this provider. Raises RuntimeError rather than use another."""
    onnxruntime = import_module("onnxruntime")
    if provider not in onnxruntime.get_available_providers():
        raise RuntimeError(f"it has no {provider}")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    # TF32 keeps ten bits of each product, which the golden vectors would refuse.
    settings = {"use_tf32": "0"} if "CUDA" in provider else {}
    try:
        # Left on, its fallback prints to standard output, and moves to the processor in mid-run.
        session = onnxruntime.InferenceSession(graph, options, [(provider, settings)], enable_fallback=0)
    except Exception as error:
        raise RuntimeError(error) from error
    session.disable_fallback()
    if provider not in session.get_providers():  # it falls back to the processor with only a warning
        raise RuntimeError(f"{provider} did not start")
    return session


def _run(session: Any, outputs: Sequence[str], inputs: dict[str, Float32]) -> Any:
    """Run a graph, raising RuntimeError for any failure. A GPU's first error may come only here.

    ONNX Runtime's own exceptions share no base class but Exception.
    """
    try:
        return session.run(outputs, inputs)
    except Exception as error:
        raise RuntimeError(error) from error
