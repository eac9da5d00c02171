"""The type of `Manifest.scores` in an exported bundle. The keys are a file format."""

from collections.abc import Mapping
from typing import Any

from shred_train.summary import TrainingScores


class BundleScores(TrainingScores):
    """Training's scores, and those that export adds."""

    # The relative L2 error of the control against the demonstrations, for "torch" and each precision.
    validation: dict[str, float]
    # The result of the release gate, which runs after export and defines these keys. None until it has run.
    closed_loop: Mapping[str, Any] | None
    # The gate also adds `assessment`, its verdict, if there is a plant.
