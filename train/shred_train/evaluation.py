"""Offline evaluation of a fitted model, and the samples of data that a run keeps for reports and export."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from shred_common.arrays import Float32, Float64
from shred_data.episode import Episode, Snapshots
from shred_data.offline_errors import offline_errors
from shred_train.fit.sensor_dropout import horizon_errors
from shred_train.model.build import as_windows, forward_fill
from shred_train.model.shred import Model, encode
from shred_train.summary import HorizonErrors

MAX_KEPT_ROWS = 10_000  # of validation data, for export to measure on
MAX_EXAMPLE_ROWS = 1000  # of an output that is plotted against time


@dataclass(frozen=True)
class Evaluation:
    """How closely a model reproduces some episodes. `TrainingScores` and `Run` describe the fields."""

    errors: dict[str, dict[str, float]]
    horizon: HorizonErrors
    examples: dict[str, Snapshots]


def evaluate_model(model: Model, episodes: Sequence[Episode]) -> Evaluation:
    """Measure the model's errors on these episodes, and take examples for the report from the first.

    This draws on torch's random numbers, so seed them for a repeatable result.
    """
    episodes = [replace(episode, readings=forward_fill(episode)) for episode in episodes]

    def predict(readings: Float64) -> tuple[dict[str, Snapshots], Float64]:
        coefficients, forecasts = model.trace(readings)
        return model.decode(coefficients), forecasts

    errors = offline_errors(predict, episodes)
    horizon = horizon_errors(model, as_windows(model, episodes).subsample(MAX_KEPT_ROWS))
    first = episodes[0]
    outputs, _ = predict(first.readings)
    examples = {
        name: _example(first.fields[name].load(), predicted, compressed=name in model.bases)
        for name, predicted in outputs.items()
    }
    return Evaluation(errors, horizon, examples)


def validation_sample(model: Model, episodes: Sequence[Episode]) -> list[tuple[Float64, Float32]]:
    """Return the start of each episode, as its readings and the coefficients of the expert's commands."""
    rows = max(MAX_KEPT_ROWS // len(episodes), 2 * model.manifest.window)
    sample = []
    for episode in episodes:
        controls = {name: field.load()[:rows] for name, field in episode.controls.items()}
        coefficients = encode(model.manifest.controls, model.bases, controls).astype(np.float32)
        sample.append((forward_fill(episode)[:rows], coefficients))
    return sample


def _example(true: Snapshots, predicted: Snapshots, compressed: bool) -> Snapshots:
    """Pick two snapshots of a compressed field, or the first rows of a narrow output."""
    if compressed:
        rows = np.array([len(true) // 10, len(true) // 2])
    else:
        rows = np.arange(min(len(true), MAX_EXAMPLE_ROWS))
    return np.stack([true[rows], predicted[rows]]).astype(np.float32)
