"""The folder that `generate` writes. Each episode is saved as it finishes, so that a rerun resumes."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from shred_common.atomic import new_file
from shred_common.errors import InputError
from shred_data.episode import Field
from shred_data.formats.npz import write_episode
from shred_data.load import read_file
from shred_sim.datagen.episode_job import EpisodeResult
from shred_sim.plant import Vector
from shred_sim.registry import EpisodeSeed, PlantSpec

EPISODE_GLOB = "episode-*.npz"
ALIASES_FILE = ".plant-versions.json"  # only in folders that the first release began

Origin = dict[str, Any]  # what an episode's file says about how it was made


class EpisodeStore:
    """The episodes of one `generate` job, numbered from 0 with the clean ones first.

    Attributes:
        clean, disturbed: The indices of each kind of episode.
        done: The indices of the episodes that are in the folder and still valid.
        stale: Episode files that the job has no use for, and will delete.

    Raises:
        InputError: The folder holds episodes of another plant, preset, seed or version, and not `fresh`.
    """

    def __init__(
        self, spec: PlantSpec, folder: Path, clean: int, disturbed: int, seed: int, fresh: bool = False
    ) -> None:
        self.spec, self.folder, self.seed = spec, folder, seed
        self.clean, self.disturbed = range(clean), range(clean, clean + disturbed)
        origins = {path: _read_origin(path) for path in folder.glob(EPISODE_GLOB)}
        self.done: set[int] = set()
        if not fresh:
            self._resume(origins)
        self.stale = origins.keys() - {path for index in self.done for path in self._paths(index)}

    def episode_seed(self, index: int) -> EpisodeSeed:
        return EpisodeSeed("demonstrate", self.seed, index)

    def scenario(self, index: int) -> Vector:
        rng = self.episode_seed(index).rng("scenario")
        return np.ravel(self.spec.build().scenario(rng)).astype(float)

    def paths(self, indices: Iterable[int]) -> list[Path]:
        """Return the files of the finished episodes among `indices`, each followed by its mirror image."""
        paths = (path for index in indices if index in self.done for path in self._paths(index))
        return [path for path in paths if path.exists()]

    def controls(self, indices: Iterable[int]) -> list[Field]:
        """Return the expert's commands in each of `paths(indices)`, not yet loaded."""
        return [read_file(path)[0].controls["control"] for path in self.paths(indices)]

    def save(self, result: EpisodeResult) -> None:
        """Write an episode. Its mirror image goes first, so that the episode's own file implies both."""
        self.delete_stale()
        plant = self.spec.build()
        files = list(zip(self._paths(result.index), result.episodes, strict=False))
        for path, arrays in reversed(files):
            write_episode(
                path,
                arrays,
                sensors=plant.sensors,
                period_s=plant.period_s,
                points=plant.points(),
                origin=self._origin(result.index),
            )
        self.done.add(result.index)

    def delete_stale(self) -> None:
        """Delete the stale files. Call it only once the job has an episode, so a broken plant loses none."""
        while self.stale:
            self.stale.pop().unlink(missing_ok=True)

    def _paths(self, index: int) -> list[Path]:
        return [self.folder / EPISODE_GLOB.replace("*", f"{index:05d}{end}") for end in ("", "-mirrored")]

    def _origin(self, index: int) -> Origin:
        """Return everything that an episode depends on."""
        origin = {
            "plant": self.spec.described,
            "code": self.spec.version(),
            "seed": self.seed,
            "family": f"{self.spec.name} {self.seed} {index}",
            "disturbed": index in self.disturbed,
        }
        if len(limits := self.spec.build().command_limits):  # so that training knows them without the plant
            origin["limits"] = [[float(end) if np.isfinite(end) else None for end in pair] for pair in limits]
        if index in self.disturbed:  # its noise takes its shape from the clean episodes
            origin["clean"] = len(self.clean)
        return origin

    def _resume(self, origins: dict[Path, Origin]) -> None:
        """Find the episodes that are done, accepting those that the first release stamped.

        That release hashed a plant's text, which matches only until the next edit of a comment. So the
        match is noted in the folder, and the episodes stay valid for as long as the code is the same.
        """
        noted = _read_aliases(self.folder / ALIASES_FILE)
        aliases = noted | self.spec.version_aliases()
        matched = {}
        for origin in origins.values():
            if (stamp := str(origin.get("code"))) in aliases:
                origin["code"] = matched[stamp] = aliases[stamp]
        self._refuse_another_job(origins)
        if matched.items() - noted.items():
            with new_file(self.folder / ALIASES_FILE) as scratch:
                scratch.write_text(json.dumps(matched))
        for index in (*self.clean, *self.disturbed):
            if origins.get(self._paths(index)[0]) == self._origin(index):
                self.done.add(index)

    def _refuse_another_job(self, origins: dict[Path, Origin]) -> None:
        """Refuse to replace another job's episodes: a forgotten --preset must not cost hours of solves."""
        ours = self._origin(0)
        for key, what in (
            ("plant", "plant, preset or expert"),
            ("seed", "seed"),
            ("code", "version of the plant"),
        ):
            if others := sum(origin.get(key) != ours[key] for origin in origins.values() if origin):
                raise InputError(
                    f"{self.folder}: holds {others} episodes of another {what}. "
                    "Choose another folder, or give --fresh to replace them."
                )


def _read_origin(path: Path) -> Origin:
    """Return an episode's origin, which is empty if the file is damaged."""
    try:
        return dict(read_file(path)[0].origin)
    except InputError:
        return {}


def _read_aliases(path: Path) -> dict[str, str]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):  # missing or damaged
        return {}
