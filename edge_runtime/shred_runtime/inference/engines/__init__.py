"""The table of inference engines: the libraries that can run a bundle's networks.

To add one, implement `base.Engine` in a module of this package, and name it in `ENGINES` and `open_engine`.
The command line reads its choices from here, so this module must stay quick to import: no NumPy.
"""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from shred_common.errors import InputError, suggest

if TYPE_CHECKING:
    from shred_runtime.bundle.archive import Bundle
    from shred_runtime.inference.engines.base import Engine

# The module that each engine needs, best engine first.
ENGINES = {
    "litert": "ai_edge_litert.interpreter",
    "tflite-runtime": "tflite_runtime.interpreter",
    "onnxruntime": "onnxruntime",
    "numpy": "numpy",
    "onnxruntime-gpu": "onnxruntime",
}
GPU = "onnxruntime-gpu"  # never a fallback: `auto` takes it only where it proves faster
GPU_PROVIDER = "CUDAExecutionProvider"
INT8_ENGINES = ("litert", "tflite-runtime")  # the others gain nothing by int8
C = "c"  # generated C, which needs a compiler in place of a module. It too runs int8

ENGINE_CHOICES = ("auto", C, *ENGINES)
PRECISION_CHOICES = ("auto", "float32", "int8")


def engines_for(choice: str, precision: str) -> list[str]:
    """The installed engines that match `choice` and can run `precision`, best first. "auto" leaves out C.

    Raises:
        InputError: `choice` is not one of `ENGINE_CHOICES`, or is not installed.
    """
    if choice not in ENGINE_CHOICES:
        raise InputError(f'There is no engine "{choice}". {suggest(choice, ENGINE_CHOICES)}')
    if choice == C:
        return [C]
    asked = [name for name in ENGINES if name != GPU] if choice == "auto" else [choice]
    names = [name for name in asked if find_spec(package_of(name))]
    if not names:
        package = GPU if choice == GPU else package_of(choice).replace("_", "-")
        raise InputError(f'The engine "{choice}" is not installed. Run: pip install {package}')
    return [name for name in names if precision == "float32" or name in INT8_ENGINES]


def package_of(name: str) -> str:
    """The top-level package that an engine imports."""
    return ENGINES[name].partition(".")[0]


def has_gpu_provider() -> bool:
    """Whether ONNX Runtime has CUDA support. Judged by its files, since importing it slows every start."""
    spec = find_spec("onnxruntime")
    return bool(spec and spec.origin and any(Path(spec.origin).parent.glob("capi/*providers_cuda*")))


def open_engine(bundle: "Bundle", name: str, precision: str) -> "Engine":
    """Load the bundle's networks into an engine, unverified. To control a rig, use `load_verified_runner`."""
    if name == "numpy":
        from shred_runtime.inference.engines.numpy import NumpyEngine

        return NumpyEngine(bundle)
    if name == C:
        from shred_runtime.inference.engines.c import CEngine

        return CEngine(bundle, precision)
    if name in INT8_ENGINES:
        from shred_runtime.inference.engines.tflite import TfliteEngine

        return TfliteEngine(bundle, name, ENGINES[name], precision)
    from shred_runtime.inference.engines.onnx import OnnxEngine

    return OnnxEngine(bundle, name, precision, GPU_PROVIDER if name == GPU else "CPUExecutionProvider")
