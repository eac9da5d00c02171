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
from shred_train.summary import RunSummary, TrainingScores

FORMAT = 1
RUN_FILE, ARRAYS = "run.json", "arrays.npz"


@dataclass(frozen=True)
class Run:
    model: Model
    settings: Settings
    summary: RunSummary
    validation: list[tuple[Float64, Float32]]  # each episode's readings, and the control's coefficients
    examples: Mapping[str, NDArray[Any]]  # for each output, held-out rows: (true or predicted, rows, size)

    def manifest(self) -> Manifest:
        return replace(self.model.manifest, scores=dict(self.scores()), provenance=self.provenance())

    def scores(self) -> TrainingScores:
        scores = {key: value for key, value in self.summary.items() if key not in ("episodes", "plant")}
        return cast(TrainingScores, scores)

    def provenance(self) -> dict[str, Any]:
        """It counts the episodes, and does not name them: a bundle travels, and paths are private."""
        episodes = {part: len(labels) for part, labels in self.summary["episodes"].items()}
        return {"plant": self.summary["plant"], "episodes": episodes, "settings": asdict(self.settings)}

    def write(self, folder: Path) -> None:
        model = self.model
        described = {"format": FORMAT, "manifest": asdict(model.manifest), "settings": asdict(self.settings)}
        (folder / RUN_FILE).write_text(json.dumps({**described, "summary": self.summary}, indent=1))
        groups: dict[str, Mapping[Any, Any]] = {
            "policy": {name: value.cpu().numpy() for name, value in model.policy.state_dict().items()},
            "forecaster": {
                name: value.cpu().numpy() for name, value in model.forecaster.state_dict().items()
            },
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
        if not (folder / RUN_FILE).is_file():
            raise InputError(f"{folder}: holds no {RUN_FILE}. Name the folder that `train --out` wrote.")
        try:
            described = json.loads((folder / RUN_FILE).read_bytes())
            if described["format"] <= FORMAT:
                with np.load(folder / ARRAYS) as archive:
                    return cls._of(described, dict(archive))
        except (
            OSError,
            EOFError,
            KeyError,
            TypeError,
            ValueError,
            RuntimeError,
            zipfile.BadZipFile,
        ) as error:
            raise InputError(f"{folder}: is damaged ({error}). Copy it again, or train again.") from error
        raise InputError(f"{folder}: was written by a newer shred-edge. Upgrade shred-edge.")

    @classmethod
    def _of(cls, described: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> "Run":
        def group(name: str) -> dict[str, NDArray[Any]]:
            return {
                key.partition("/")[2]: array for key, array in arrays.items() if key.startswith(f"{name}/")
            }

        manifest = Manifest.from_json(described["manifest"])
        settings = Settings().changed(
            RUN_FILE, {k: v for k, v in described["settings"].items() if v is not None}
        )
        policy, forecaster = networks(manifest, settings)
        for name, network in (("policy", policy), ("forecaster", forecaster)):
            network.load_state_dict({key: torch.tensor(array) for key, array in group(name).items()})
        return cls(
            Model(manifest, policy, forecaster, group("bases"), group("points")),
            settings,
            described["summary"],
            list(zip(group("readings").values(), group("coefficients").values(), strict=True)),
            group("examples"),
        )
