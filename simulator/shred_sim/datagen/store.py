"""A folder of generated episodes. Each is kept as soon as it is finished, so that a rerun resumes."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from shred_common.errors import InputError
from shred_data.episode import Field
from shred_data.formats.npz import write_episode
from shred_data.load import read_file
from shred_sim.datagen.episode_job import Demonstration
from shred_sim.plant import Vector
from shred_sim.registry import EpisodeSeed, PlantSpec

PATTERN = "episode-*.npz"


class EpisodeStore:
    """Episodes are numbered from 0, the clean ones first."""

    def __init__(
        self, spec: PlantSpec, folder: Path, clean: int, disturbed: int, seed: int, fresh: bool = False
    ) -> None:
        self.spec, self.folder, self.seed = spec, folder, seed
        self.clean, self.disturbed = range(clean), range(clean, clean + disturbed)
        origins = {path: _origin_of(path) for path in folder.glob(PATTERN)}
        if not fresh:
            self._refuse_to_lose(origins)
        indices = () if fresh else range(clean + disturbed)
        self.done = {index for index in indices if origins.get(self._paths(index)[0]) == self._origin(index)}
        self.stale = origins.keys() - {path for index in self.done for path in self._paths(index)}

    def draw(self, index: int) -> EpisodeSeed:
        return EpisodeSeed("demonstrate", self.seed, index)

    def scenario(self, index: int) -> Vector:
        return np.ravel(self.spec.build().scenario(self.draw(index).rng("scenario"))).astype(float)

    def paths(self, indices: range | list[int]) -> list[Path]:
        """Of the finished episodes among these, each followed by its mirror image."""
        paths = (path for index in indices if index in self.done for path in self._paths(index))
        return [path for path in paths if path.exists()]

    def controls(self, indices: range | list[int]) -> list[Field]:
        return [read_file(path)[0].controls["control"] for path in self.paths(indices)]

    def keep(self, demonstration: Demonstration) -> None:
        """The mirror image goes first, so that an episode's own file says that both are there."""
        self.tidy()
        plant, index = self.spec.build(), demonstration.index
        write = partial(write_episode, sensors=plant.sensors, period_s=plant.period_s, points=plant.points())
        for path, arrays in reversed(list(zip(self._paths(index), demonstration.images, strict=False))):
            write(path, arrays, origin=self._origin(index))
        self.done.add(index)

    def tidy(self) -> None:
        """Delete the episodes that this job has no use for. Not before it has one of its own."""
        while self.stale:
            self.stale.pop().unlink(missing_ok=True)

    def _paths(self, index: int) -> list[Path]:
        return [self.folder / PATTERN.replace("*", f"{index:05d}{end}") for end in ("", "-mirrored")]

    def _origin(self, index: int) -> dict[str, Any]:
        """All that an episode depends on. A disturbance takes its shape from the clean episodes."""
        return {
            "plant": self.spec.described,
            "code": self.spec.digest(),
            "seed": self.seed,
            "family": f"{self.spec.name} {self.seed} {index}",
            "disturbed": index in self.disturbed,
            **({"clean": len(self.clean)} if index in self.disturbed else {}),
        }

    def _refuse_to_lose(self, origins: dict[Path, dict[str, Any]]) -> None:
        """A forgotten --preset must not cost hours of solves."""
        ours = self._origin(0)
        for key, what in ("plant", "plant or preset"), ("seed", "seed"), ("code", "version of the plant"):
            if others := sum(origin.get(key) != ours[key] for origin in origins.values() if origin):
                raise InputError(
                    f"{self.folder}: holds {others} episodes of another {what}. "
                    "Choose another folder, or give --fresh to replace them."
                )


def _origin_of(path: Path) -> dict[str, Any]:
    """Empty if the file is damaged."""
    try:
        return dict(read_file(path)[0].origin)
    except InputError:
        return {}
