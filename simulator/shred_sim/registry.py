"""Plants by name, and the scenarios that each use of a plant draws."""

import inspect
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Literal

import numpy as np

from shred_common.errors import InputError, suggest
from shred_sim.adapters.python_file import PlantFile
from shred_sim.code_hash import code_digest
from shred_sim.plant import Plant

PLANTS = {
    "gyre": "shred_sim.plants.gyre:DoubleGyre",
    "cylinder": "shred_sim.plants.cylinder.plant:CylinderWake",
    "pinball": "shred_sim.plants.pinball.plant:Pinball",
    "pinball-fixed": "shred_sim.plants.pinball.plant:FixedSensorPinball",
}
PRESETS = ("quick", "lab", "paper")

# Each purpose has random streams of its own, so no seed can make a test scenario a training one.
Purpose = Literal["demonstrate", "relabel", "validate", "gate", "test"]
PURPOSES: tuple[Purpose, ...] = ("demonstrate", "relabel", "validate", "gate", "test")


@dataclass(frozen=True)
class PlantSpec:
    """Names a plant. Unlike the plant, it can be sent to another process."""

    name: str  # built in, or FILE.py:NAME without the file's folder
    preset: str
    file: PlantFile | None = None

    def __post_init__(self) -> None:
        if not self.file and self.name not in PLANTS:
            raise InputError(
                f'There is no plant "{self.name}". {suggest(self.name, PLANTS)} Yours would be FILE.py:NAME.'
            )
        if self.preset not in PRESETS:
            raise InputError(f'There is no preset "{self.preset}". {suggest(self.preset, PRESETS)}')

    @classmethod
    def named(cls, text: str, preset: str) -> "PlantSpec":
        """From what a user typed. Nothing that was read from a file may come here."""
        path, _, name = text.rpartition(":")
        if not path.lower().endswith(".py"):
            return cls(text, preset)
        return cls(f"{Path(path).name}:{name}", preset, PlantFile.read(Path(path).expanduser()))

    @property
    def described(self) -> dict[str, str]:
        """What data, runs and bundles store."""
        return {"name": self.name, "preset": self.preset}

    def build(self) -> Plant[Any]:
        return _build(self)

    def translate_user_errors(self) -> AbstractContextManager[None]:
        """Within it, a fault in a user's plant is an error of theirs to fix, and not a traceback."""
        return self.file.translate_user_errors() if self.file else nullcontext()

    def digest(self) -> str:
        """It changes with the plant's code."""
        return _digest(self)


@dataclass(frozen=True)
class EpisodeSeed:
    """The source of all chance in one episode."""

    purpose: Purpose
    seed: int
    index: int

    def rng(self, use: Literal["scenario", "noise", "faults"]) -> np.random.Generator:
        stream = (PURPOSES.index(self.purpose), self.index, ("scenario", "noise", "faults").index(use))
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))


@cache
def _build(spec: PlantSpec) -> Plant[Any]:
    if spec.file:
        return spec.file.build(spec.name.rpartition(":")[2], spec.preset)
    plant: Plant[Any] = resolve_name(PLANTS[spec.name])(spec.preset)
    return plant


@cache
def _digest(spec: PlantSpec) -> str:
    if spec.file:
        return code_digest(spec.file.path, spec.file.text.encode(), spec.file.path.parent)
    path = Path(inspect.getfile(resolve_name(PLANTS[spec.name])))
    return code_digest(path, path.read_bytes(), Path(__file__).parents[1], "shred_sim")
