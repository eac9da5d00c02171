"""Look up a plant by name, and seed the random numbers of its episodes."""

import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from shred_common.errors import InputError, ShredError, suggest
from shred_common.paths import expand_home
from shred_sim.adapters import gym
from shred_sim.adapters.fmu import plant as fmu
from shred_sim.adapters.observed import ObservedPlant
from shred_sim.adapters.python_file import PlantFile
from shred_sim.adapters.source import PlantSource
from shred_sim.adapters.user_expert import ExpertFile
from shred_sim.expert_policy import Deviation, ExpertPolicy
from shred_sim.plant import Planner, Plant, Vector
from shred_sim.rig_gap import RigGap
from shred_sim.rollout import idle, play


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
RandomStream = Literal["scenario", "noise", "faults", "gap"]
PURPOSES: tuple[Purpose, ...] = get_args(Purpose)


@dataclass(frozen=True)
class PlantSpec:
    """A recipe for building a plant. Unlike the plant itself, it can be sent to another process."""

    name: str  # a key of PLANTS, or what the user typed without the file's folder
    preset: str
    file: PlantSource | None = None  # None for a built-in plant
    expert: ExpertFile | None = None  # None: the plant's own
    sensors: tuple[str, ...] = ()  # those that the policy reads, if not all
    gap: RigGap | None = None  # applies to the closed loop, and not to `generate`

    def __post_init__(self) -> None:
        if not self.file and self.name not in PLANTS:
            raise InputError(
                f'There is no plant "{self.name}". {suggest(self.name, PLANTS)} '
                "Yours would be FILE.py:NAME, NAME.twin, gym:ID or MODEL.fmu."
            )
        if self.preset not in PRESETS:
            raise InputError(f'There is no preset "{self.preset}". {suggest(self.preset, PRESETS)}')

    @classmethod
    def named(cls, text: str, preset: str) -> "PlantSpec":
        """Parse a plant's name as the user typed it: a built-in name, FILE.py:NAME, gym:ID or MODEL.fmu.

        Never pass text that was read from data, a run or a bundle: building the plant runs the named file.
        """
        if text.startswith(gym.PREFIX):
            return cls(text, preset, gym.GymEnvironment.named(text))
        if text.lower().endswith(fmu.SUFFIX):
            return cls(Path(text).name, preset, fmu.FmuFile.read(expand_home(text, f"{text}:")))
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
        """The name, the preset and any expert, as data, runs and bundles store them."""
        return {"name": self.name, "preset": self.preset} | (
            {"expert": self.expert.label} if self.expert else {}
        )

    @property
    def plans(self) -> bool:
        """Whether the expert is open loop, and solves for a whole episode at once."""
        return not self.expert and isinstance(self.build(), Planner)

    @property
    def offers_sensors(self) -> bool:
        """Whether its sensors are all that a simulator shows, from which the user chooses the policy's."""
        return isinstance(self.file, gym.GymEnvironment | fmu.FmuFile)

    def reading(self, sensors: Sequence[str]) -> "PlantSpec":
        """The same plant, of which the policy reads these sensors, if it `offers_sensors`."""
        return replace(self, sensors=tuple(sensors)) if self.offers_sensors else self

    def build(self) -> Plant[Any]:
        """Return this thread's shared plant, for its attributes. An episode needs `for_episode`."""
        return _build(replace(self, gap=None) if self.gap else self, threading.get_ident())

    def for_episode(self) -> Plant[Any]:
        """Return a plant to run one episode on, in which no earlier episode has left anything.

        A user's file is run again for it, which also resets state that is kept on a class or in a global.
        """
        shared = self.build()
        return _new_plant(self) if self.file and not shared.reusable else shared

    def expert_policy(
        self,
        plant: Plant[Any],
        steps: int | None = None,
        deviate: Deviation | None = None,
        guess: Vector | None = None,
    ) -> ExpertPolicy:
        """Return a new expert for one episode on `plant`. The arguments are those of `ExpertPolicy`."""
        return ExpertPolicy(plant, steps, deviate, guess, self.expert.for_episode() if self.expert else None)

    def translate_user_errors(self) -> AbstractContextManager[None]:
        """Return a context that reports an exception in a user's plant by file and line."""
        return self.file.translate_user_errors() if self.file else nullcontext()

    def version(self) -> str:
        """Return a label that changes when the plant's behaviour may have, making stored results stale."""
        version = self.file.version() if self.file else PLANTS[self.name].version
        return " ".join([version, *([self.expert.version()] if self.expert else []), *self.sensors])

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
def _build(spec: PlantSpec, thread: int) -> Plant[Any]:
    """One for each thread, since a worker may run several episodes at once on a `reusable` plant."""
    plant = _new_plant(spec)
    if spec.file:
        spec.file.check(spec.member, plant)
    if not spec.expert and type(plant).expert is Plant.expert and "expert" not in vars(plant):
        raise InputError(
            f"{spec.name}: has no expert. Name yours with --expert FILE.py:NAME"
            + ("." if spec.offers_sensors else ", or define the plant's method `expert`.")
        )
    if spec.file or spec.expert:
        _try_one_step(spec, plant)
    return plant


def _new_plant(spec: PlantSpec) -> Plant[Any]:
    if not spec.file:
        built_in: Plant[Any] = resolve_name(PLANTS[spec.name].location)(spec.preset)
        return built_in
    plant = spec.file.build(spec.member, spec.preset)
    if spec.sensors and isinstance(plant, ObservedPlant):
        plant.choose_sensors(spec.sensors)
    return plant


def _try_one_step(spec: PlantSpec, plant: Plant[Any]) -> None:
    """Refuse a mistake once, that would otherwise fail every episode. A planner may take minutes to ask."""
    plans = isinstance(plant, Planner) and not spec.expert
    try:
        with spec.translate_user_errors():
            driver = idle(plant) if plans else spec.expert_policy(plant)
            list(play(plant, plant.scenario(np.random.default_rng(0)), driver, steps=1))
    except ShredError as error:
        raise InputError(str(error)) from error
