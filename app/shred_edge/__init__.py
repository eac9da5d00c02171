"""Learned feedback control from sparse sensors.

A policy learns from an expert's demonstrations to compute commands from a few sensors' recent readings. Make
demonstrations with `generate`, or bring logs and `preview` them. Then `train` (or `import_model`), `export` a
bundle, check it with `evaluate` or `score`, and run it with `Controller`. With logs alone, `identify` makes a
twin of the rig, on which to check a policy and to `improve` it.

What this module exports is the public Python interface, and its submodules are internal. Each name is
imported when first used, so that a board never loads what only a desktop has.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from shred_common.errors import InputError, ShredError
from shred_edge.extras import desktop_extra

if TYPE_CHECKING:
    from shred_edge.api.codegen import codegen
    from shred_edge.api.compare import compare
    from shred_edge.api.evaluate import evaluate
    from shred_edge.api.export import export
    from shred_edge.api.generate import generate
    from shred_edge.api.identify import identify
    from shred_edge.api.import_model import import_model
    from shred_edge.api.improve import improve
    from shred_edge.api.operate import handback, handover
    from shred_edge.api.preview import preview
    from shred_edge.api.score import score
    from shred_edge.api.train import train
    from shred_runtime.controller import Controller
    from shred_sim.adapters.mpc_plant import DoMpcPlant
    from shred_sim.plant import Planner, Plant

__all__ = [
    "Controller",
    "DoMpcPlant",
    "InputError",
    "Planner",
    "Plant",
    "ShredError",
    "codegen",
    "compare",
    "evaluate",
    "export",
    "generate",
    "handback",
    "handover",
    "identify",
    "import_model",
    "improve",
    "preview",
    "score",
    "train",
]

_DEFINING_MODULES = {
    "Controller": "shred_runtime.controller",
    "DoMpcPlant": "shred_sim.adapters.mpc_plant",
    "Planner": "shred_sim.plant",
    "Plant": "shred_sim.plant",
    "codegen": "shred_edge.api.codegen",
    "compare": "shred_edge.api.compare",
    "evaluate": "shred_edge.api.evaluate",
    "export": "shred_edge.api.export",
    "generate": "shred_edge.api.generate",
    "handback": "shred_edge.api.operate",
    "handover": "shred_edge.api.operate",
    "identify": "shred_edge.api.identify",
    "import_model": "shred_edge.api.import_model",
    "improve": "shred_edge.api.improve",
    "preview": "shred_edge.api.preview",
    "score": "shred_edge.api.score",
    "train": "shred_edge.api.train",
}


def __getattr__(name: str) -> Any:
    if name not in _DEFINING_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with desktop_extra(name):
        return getattr(import_module(_DEFINING_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
