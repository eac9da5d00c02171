"""The demonstrations that a run folder keeps, so that `train --from` needs none of their files.

A field that the run compresses is kept as its POD coefficients.
"""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shred_common.errors import InputError
from shred_data.episode import Episode, Field
from shred_train.model.shred import encode
from shred_train.run_folder import DAMAGE_ERRORS
from shred_train.stateful.model import AnyModel

FILE, FORMAT = "episodes.npz", 1


def write_kept(folder: Path, episodes: Sequence[Episode], model: AnyModel) -> None:
    about = [{"label": episode.label, "origin": episode.origin} for episode in episodes]
    arrays: dict[str, Any] = {"about": json.dumps({"format": FORMAT, "episodes": about})}
    for index, episode in enumerate(episodes):
        arrays[f"{index}/readings"] = episode.readings
        for place, output in enumerate(model.manifest.outputs):
            for kind, fields in ("labels", episode.fields), ("applied", episode.applied):
                if field := fields.get(output.name):
                    arrays[f"{index}/{kind}/{place}"] = encode(
                        [output], model.bases, {output.name: field.load()}
                    )
    np.savez_compressed(folder / FILE, **arrays)


def read_kept(folder: Path, model: AnyModel) -> list[Episode]:
    """The run's demonstrations, or none if it keeps none, as after `import`.

    Raises:
        InputError: They are damaged, or have a newer format.
    """
    if not (path := folder / FILE).exists():
        return []
    try:
        with np.load(path) as archive:
            arrays = dict(archive)
        about = json.loads(str(arrays["about"]))
        if about["format"] <= FORMAT:
            return [
                _episode(path, arrays, index, each, model) for index, each in enumerate(about["episodes"])
            ]
    except DAMAGE_ERRORS as error:
        raise InputError(f"{path}: is damaged ({error}). Copy it again, or train again.") from error
    raise InputError(f"{path}: was written by a newer shred-edge. Upgrade shred-edge.")


def _episode(
    path: Path, arrays: Mapping[str, NDArray[Any]], index: int, about: Mapping[str, Any], model: AnyModel
) -> Episode:
    manifest = model.manifest

    def fields(kind: str, role: str) -> dict[str, Field]:
        found = {}
        for place, output in enumerate(manifest.outputs):
            if output.role == role and (stored := arrays.get(f"{index}/{kind}/{place}")) is not None:
                basis, points = model.bases.get(output.name), model.points.get(output.name)
                load = partial(np.array, stored) if basis is None else partial(np.matmul, stored, basis)
                found[output.name] = Field(
                    output.size, load, None if points is None else partial(np.array, points)
                )
        return found

    return Episode(
        path,
        about["label"],
        tuple(manifest.sensors),
        arrays[f"{index}/readings"],
        fields("labels", "control"),
        fields("labels", "estimate"),
        manifest.period_s,
        about["origin"],
        applied=fields("applied", "control"),
    )
