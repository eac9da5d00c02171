"""Look up a plant by name, and seed the random numbers of its episodes."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from shred_common.errors import InputError, suggest
from shred_common.paths import expand_home
from shred_sim.adapters.python_file import PlantFile
from shred_sim.adapters.source import PlantSource
from shred_sim.plant import Plant


class BuiltInPlant(NamedTuple):
    """An entry in the table of built-in plants.

    `version` is stamped on generated episodes and keys the cache of expert solves. Give it any new value,
    such as "v2", when the plant's numbers change; `simulator/tests/test_plant_versions.py` fails until
    you do. The first versions are the hashes of source text that the first release stamped, so that its
    data and its cache remain valid.
    """

    location: str  # "module:Class". Imported only when the plant is built
    version: str


PLANTS = {
    "gyre": BuiltInPlant("shred_sim.plants.gyre:DoubleGyre", "b376937f16f3c30a"),
    "cylinder": BuiltInPlant("shred_sim.plants.cylinder.plant:CylinderWake", "4c0f1916a3b9be34"),
    "pinball": BuiltInPlant("shred_sim.plants.pinball.plant:Pinball", "de1ebd5d468292a8"),
    "pinball-fixed": BuiltInPlant("shred_sim.plants.pinball.plant:FixedSensorPinball", "de1ebd5d468292a8"),
    "heater": BuiltInPlant("shred_sim.plants.heater:Heater", "v1"),
}
# What the first release stamped instead in a checkout with CRLF line ends, which is Git's default on Windows.
CRLF_VERSIONS = {
    "a177b4d63ddc4ae7": "b376937f16f3c30a",
    "ac07a26b554107d9": "4c0f1916a3b9be34",
    "758090fbddddfde6": "de1ebd5d468292a8",
}
PRESETS = ("quick", "lab", "paper")  # mesh sizes, coarsest first

# Stored data depends on the order of both lists: add to them only at the end.
Purpose = Literal["demonstrate", "relabel", "validate", "gate", "test"]
RandomStream = Literal["scenario", "noise", "faults"]
PURPOSES: tuple[Purpose, ...] = get_args(Purpose)


@dataclass(frozen=True)
class PlantSpec:
    """A recipe for building a plant. Unlike the plant itself, it can be sent to another process."""

    name: str  # a key of PLANTS, or what the user typed without the file's folder
    preset: str
    file: PlantSource | None = None  # None for a built-in plant

    def __post_init__(self) -> None:
        if not self.file and self.name not in PLANTS:
            raise InputError(
                f'There is no plant "{self.name}". {suggest(self.name, PLANTS)} '
                "Yours would be FILE.py:NAME or NAME.twin."
            )
        if self.preset not in PRESETS:
            raise InputError(f'There is no preset "{self.preset}". {suggest(self.preset, PRESETS)}')

    @classmethod
    def named(cls, text: str, preset: str) -> "PlantSpec":
        """Parse a plant's name as the user typed it: a built-in name, or FILE.py:NAME.

        Never pass text that was read from data, a run or a bundle: building the plant runs the named file.
        """
        path, _, name = text.rpartition(":")
        if not path.lower().endswith(".py"):
            return cls(text, preset)
        return cls(f"{Path(path).name}:{name}", preset, PlantFile.read(expand_home(path, f"{path}:")))

    @property
    def member(self) -> str:
        """The NAME of FILE.py:NAME."""
        return self.name.rpartition(":")[2]

    @property
    def described(self) -> dict[str, str]:
        """The name and preset, as data, runs and bundles store them."""
        return {"name": self.name, "preset": self.preset}

    def build(self) -> Plant[Any]:
        """Return this process's shared plant, for its attributes. An episode needs `for_episode`."""
        return _build(self)

    def for_episode(self) -> Plant[Any]:
        """Return a plant to run one episode on, in which no earlier episode has left anything.

        A user's file is run again for it, which also resets state that is kept on a class or in a global.
        """
        shared = self.build()
        return self.file.build(self.member, self.preset) if self.file and not shared.reusable else shared

    def translate_user_errors(self) -> AbstractContextManager[None]:
        """Return a context that reports an exception in a user's plant by file and line."""
        return self.file.translate_user_errors() if self.file else nullcontext()

    def version(self) -> str:
        """Return a label that changes when the plant's behaviour may have, making stored results stale."""
        return self.file.version() if self.file else PLANTS[self.name].version

    def version_aliases(self) -> dict[str, str]:
        """Map labels that the first release stamped on episodes to the versions that they stand for."""
        return self.file.version_aliases() if self.file else CRLF_VERSIONS


@dataclass(frozen=True)
class EpisodeSeed:
    """The seed of every random number in one episode.

    Each purpose has random streams of its own, so no choice of seed can make a test scenario a training one.
    """

    purpose: Purpose
    seed: int
    index: int

    def rng(self, use: RandomStream) -> np.random.Generator:
        """Return a new generator, at the start of this episode's stream for `use`."""
        stream = (PURPOSES.index(self.purpose), self.index, get_args(RandomStream).index(use))
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))


@cache
def _build(spec: PlantSpec) -> Plant[Any]:
    if not spec.file:
        built_in: Plant[Any] = resolve_name(PLANTS[spec.name].location)(spec.preset)
        return built_in
    plant = spec.file.build(spec.member, spec.preset)
    spec.file.check(spec.member, plant)
    return plant
