"""Ways to run a bundle's step. An engine keeps nothing between calls, so controllers can share one."""

from importlib.util import find_spec
from typing import Protocol

from shred_bridge.errors import InputError, suggest
from shred_runtime.arrays import Float32
from shred_runtime.bundle import Bundle
from shred_runtime.engines.plain import NumpyEngine
from shred_runtime.engines.tflite import TfliteEngine
from shred_runtime.equations import Memory

# Each engine's module, best first.
ENGINES = {"litert": "ai_edge_litert", "tflite-runtime": "tflite_runtime", "numpy": "numpy"}


class Engine(Protocol):
    name: str
    precision: str

    def act(self, row: Float32, memory: Memory) -> Float32:
        """The control's coefficients, (rank,), for a scaled reading, (1, sensors)."""

    def advance(self, row: Float32, memory: Memory) -> Memory: ...


def engines_for(choice: str, precision: str) -> list[str]:
    """The installed engines that could serve this choice, best first."""
    if choice != "auto" and choice not in ENGINES:
        raise InputError(f'There is no engine "{choice}". {suggest(choice, ["auto", *ENGINES])}')
    names = [name for name, module in ENGINES.items() if choice in ("auto", name) and find_spec(module)]
    if not names:
        package = ENGINES[choice].replace("_", "-")
        raise InputError(f'The engine "{choice}" is not installed. Run: pip install {package}')
    return [name for name in names if precision == "float32" or name != "numpy"]


def open_engine(bundle: Bundle, name: str, precision: str) -> Engine:
    if name == "numpy":
        return NumpyEngine(bundle)
    return TfliteEngine(bundle, name, ENGINES[name], precision)
