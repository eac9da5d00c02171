"""Learned feedback control from sparse sensors.

What this module exports is the public Python interface; `docs/reference/python.md` describes it. Each name is
imported when first used, so that a board never loads what only a desktop has.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from shred_common.errors import InputError, ShredError
from shred_edge.extras import desktop_extra

if TYPE_CHECKING:
    from shred_edge.api.evaluate import evaluate
    from shred_edge.api.export import export
    from shred_edge.api.generate import generate
    from shred_edge.api.import_model import import_model
    from shred_edge.api.score import score
    from shred_edge.api.train import train
    from shred_runtime.controller import Controller
    from shred_sim.plant import Planner, Plant

__all__ = [
    "Controller",
    "InputError",
    "Planner",
    "Plant",
    "ShredError",
    "evaluate",
    "export",
    "generate",
    "import_model",
    "score",
    "train",
]

_HOMES = {
    "Controller": "shred_runtime.controller",
    "Planner": "shred_sim.plant",
    "Plant": "shred_sim.plant",
    "evaluate": "shred_edge.api.evaluate",
    "export": "shred_edge.api.export",
    "generate": "shred_edge.api.generate",
    "import_model": "shred_edge.api.import_model",
    "score": "shred_edge.api.score",
    "train": "shred_edge.api.train",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with desktop_extra(name):
        return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
