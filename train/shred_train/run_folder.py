"""The run folder: a trained model, how it was made, and the held-out data that export measures it on."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray

from shred_common.arrays import Float32, Float64
from shred_common.errors import InputError
from shred_runtime.bundle.manifest import Manifest
from shred_train.model.build import networks
from shred_train.model.shred import Model
from shred_train.settings import Settings
from shred_train.stateful.model import AnyModel, StatefulModel
from shred_train.summary import RUN_FILE, RunSummary, TrainingScores

FORMAT = 2  # the newest. A run has the format of its policy's manifest
ARRAYS = "arrays.npz"
DAMAGE_ERRORS = (OSError, EOFError, KeyError, TypeError, ValueError, RuntimeError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Run:
    """The result of training or importing a model, and the input to export."""

    model: AnyModel
    settings: Settings
    summary: RunSummary
    validation: list[tuple[Float64, Float32]]  # each episode's readings, and the control's coefficients
    examples: Mapping[str, NDArray[Any]]  # for each output, held-out rows: (true or predicted, rows, size)

    def manifest(self) -> Manifest:
        """Return the model's manifest with this run's scores and provenance, as reports want it."""
        return replace(self.model.manifest, scores=dict(self.scores()), provenance=self.provenance())

    def scores(self) -> TrainingScores:
        """Return the part of the summary that a bundle carries as its scores."""
        scores = {key: value for key, value in self.summary.items() if key not in ("episodes", "plant")}
        return cast(TrainingScores, scores)

    def provenance(self) -> dict[str, Any]:
        """Say how the model was made. Episodes are only counted: bundles travel, and paths are private."""
        episodes = {part: len(labels) for part, labels in self.summary["episodes"].items()}
        return {"plant": self.summary["plant"], "episodes": episodes, "settings": self.settings.to_json()}

    def write(self, folder: Path) -> None:
        """Write `run.json` and `arrays.npz` into an existing folder. Neither holds a pickle."""
        model = self.model
        described = {
            "format": model.manifest.format,
            "manifest": asdict(model.manifest),
            "settings": self.settings.to_json(),
        }
        (folder / RUN_FILE).write_text(json.dumps({**described, "summary": self.summary}, indent=1))
        groups: dict[str, Mapping[Any, Any]] = {
            **_fitted_arrays(model),
            "bases": model.bases,
            "points": model.points,
            "readings": {index: readings for index, (readings, _) in enumerate(self.validation)},
            "coefficients": {index: coefficients for index, (_, coefficients) in enumerate(self.validation)},
            "examples": self.examples,
        }
        arrays = {f"{group}/{name}": array for group, part in groups.items() for name, array in part.items()}
        np.savez(folder / ARRAYS, **arrays)

    @classmethod
    def load(cls, folder: Path) -> "Run":
        """Read a folder that `write` made.

        Raises:
            InputError: It is no run folder, is damaged, or has a newer format.
        """
        if not (folder / RUN_FILE).is_file():
            raise InputError(f"{folder}: holds no {RUN_FILE}. Name the folder that `train --out` wrote.")
        try:
            described = json.loads((folder / RUN_FILE).read_bytes())
            if described["format"] <= FORMAT:
                with np.load(folder / ARRAYS) as archive:
                    return cls._from_stored(described, dict(archive))
        except DAMAGE_ERRORS as error:
            raise InputError(f"{folder}: is damaged ({error}). Copy it again, or train again.") from error
        raise InputError(f"{folder}: was written by a newer shred-edge. Upgrade shred-edge.")

    @classmethod
    def _from_stored(cls, described: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> "Run":
        def group(name: str) -> dict[str, NDArray[Any]]:
            return {
                key.partition("/")[2]: array for key, array in arrays.items() if key.startswith(f"{name}/")
            }

        manifest = Manifest.from_json(described["manifest"])
        chosen = {key: value for key, value in described["settings"].items() if value is not None}
        settings = Settings().changed(RUN_FILE, chosen)
        model: AnyModel
        if manifest.encoder == "stateful":
            model = StatefulModel.from_arrays(manifest, group("bases"), group("points"), group("stateful"))
        else:
            model = Model(manifest, *networks(manifest, settings), group("bases"), group("points"))
            for name, network in (("policy", model.policy), ("forecaster", model.forecaster)):
                network.load_state_dict({key: torch.tensor(array) for key, array in group(name).items()})
        return cls(
            model,
            settings,
            described["summary"],
            list(zip(group("readings").values(), group("coefficients").values(), strict=True)),
            group("examples"),
        )


def _fitted_arrays(model: AnyModel) -> dict[str, dict[str, NDArray[Any]]]:
    if isinstance(model, StatefulModel):
        return {"stateful": model.arrays()}
    return {"policy": _as_arrays(model.policy), "forecaster": _as_arrays(model.forecaster)}


def _as_arrays(network: torch.nn.Module) -> dict[str, NDArray[Any]]:
    return {name: value.cpu().numpy() for name, value in network.state_dict().items()}
