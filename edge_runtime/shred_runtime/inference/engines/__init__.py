"""Ways to run a bundle's step. An engine keeps nothing between calls, so controllers can share one."""

from importlib.util import find_spec
from pathlib import Path

from shred_common.errors import InputError, suggest
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.engines.base import Engine
from shred_runtime.inference.engines.numpy import NumpyEngine
from shred_runtime.inference.engines.onnx import GPU_PROVIDER, OnnxEngine
from shred_runtime.inference.engines.tflite import TfliteEngine

# Each engine's module, best first.
ENGINES = {
    "litert": "ai_edge_litert.interpreter",
    "tflite-runtime": "tflite_runtime.interpreter",
    "onnxruntime": "onnxruntime",
    "numpy": "numpy",
    "onnxruntime-gpu": "onnxruntime",
}
GPU = "onnxruntime-gpu"  # never a fallback: `auto` takes it only where it proves faster
QUANTISED = ("litert", "tflite-runtime")  # the engines that gain by int8


def engines_for(choice: str, precision: str) -> list[str]:
    """The installed engines that could serve this choice, best first."""
    if choice != "auto" and choice not in ENGINES:
        raise InputError(f'There is no engine "{choice}". {suggest(choice, ["auto", *ENGINES])}')
    asked = [name for name in ENGINES if name != GPU] if choice == "auto" else [choice]
    names = [name for name in asked if find_spec(package_of(name))]
    if not names:
        package = GPU if choice == GPU else package_of(choice).replace("_", "-")
        raise InputError(f'The engine "{choice}" is not installed. Run: pip install {package}')
    return [name for name in names if precision == "float32" or name in QUANTISED]


def package_of(name: str) -> str:
    return ENGINES[name].partition(".")[0]


def has_gpu_provider() -> bool:
    """Judged by its files, since importing ONNX Runtime would slow every start."""
    spec = find_spec("onnxruntime")
    return bool(spec and spec.origin and any(Path(spec.origin).parent.glob("capi/*providers_cuda*")))


def open_engine(bundle: Bundle, name: str, precision: str) -> Engine:
    if name == "numpy":
        return NumpyEngine(bundle)
    if name in QUANTISED:
        return TfliteEngine(bundle, name, ENGINES[name], precision)
    return OnnxEngine(bundle, name, precision, GPU_PROVIDER if name == GPU else "CPUExecutionProvider")
