"""Offline evaluation of a fitted model, and the samples of data that a run keeps for reports and export."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from shred_common.arrays import Float32, Float64
from shred_data.episode import Episode, Snapshots
from shred_data.offline_errors import offline_errors
from shred_train.fit.sensor_dropout import horizon_errors
from shred_train.model.build import as_windows, forward_fill
from shred_train.model.shred import decode, encode
from shred_train.stateful import gaps
from shred_train.stateful.build import as_series
from shred_train.stateful.model import AnyModel, StatefulModel
from shred_train.summary import HorizonErrors

MAX_KEPT_ROWS = 10_000  # of validation data, for export to measure on
MAX_EXAMPLE_ROWS = 1000  # of an output that is plotted against time


@dataclass(frozen=True)
class Evaluation:
    """How closely a model reproduces some episodes. `TrainingScores` and `Run` describe the fields."""

    errors: dict[str, dict[str, float]]
    horizon: HorizonErrors
    examples: dict[str, Snapshots]


def evaluate_model(model: AnyModel, episodes: Sequence[Episode]) -> Evaluation:
    """Measure the model's errors on these episodes, and take examples for the report from the first.

    This draws on torch's random numbers, so seed them for a repeatable result.
    """
    errors = offline_errors(partial(predict, model), episodes)
    if isinstance(model, StatefulModel):
        horizon = gaps.horizon_errors(model, as_series(model, episodes))
    else:
        horizon = horizon_errors(model, as_windows(model, episodes).subsample(MAX_KEPT_ROWS))
    first = episodes[0]
    outputs, _ = predict(model, first)
    examples = {
        name: _example(first.fields[name].load(), predicted, compressed=name in model.bases)
        for name, predicted in outputs.items()
    }
    return Evaluation(errors, horizon, examples)


def predict(model: AnyModel, episode: Episode) -> tuple[dict[str, Snapshots], Float64]:
    """Run the model along an episode. Returns each output's values, and the forecast of each reading."""
    if isinstance(model, StatefulModel):
        whole, manifest = episode.with_warm_up(), model.manifest
        shortfall = whole.shortfall(manifest.control_ranks) if manifest.reads_applied else None
        coefficients, forecasts = model.trace(forward_fill(whole), shortfall)
        coefficients, forecasts = coefficients[episode.first_row :], forecasts[episode.first_row :]
    else:
        coefficients, forecasts = model.trace(forward_fill(episode))
    return decode(model.manifest.outputs, model.bases, coefficients), forecasts


def validation_sample(model: AnyModel, episodes: Sequence[Episode]) -> list[tuple[Float64, Float32]]:
    """Return the start of each episode, as its readings and the coefficients of the expert's commands.

    For a stateful policy a stretch of a log comes after its warm-up, in which the coefficients are NaN.
    """
    rows = max(MAX_KEPT_ROWS // len(episodes), 2 * model.manifest.window)
    sample = []
    for episode in episodes:
        controls = {name: field.load()[:rows] for name, field in episode.controls.items()}
        coefficients = encode(model.manifest.controls, model.bases, controls).astype(np.float32)
        whole = episode.with_warm_up() if isinstance(model, StatefulModel) else episode
        warm_up = len(whole.readings) - len(episode.readings)
        coefficients = np.pad(coefficients, ((warm_up, 0), (0, 0)), constant_values=np.nan)
        sample.append((forward_fill(whole)[: warm_up + rows], coefficients))
    return sample


def _example(true: Snapshots, predicted: Snapshots, compressed: bool) -> Snapshots:
    """Pick two snapshots of a compressed field, or the first rows of a narrow output."""
    if compressed:
        rows = np.array([len(true) // 10, len(true) // 2])
    else:
        rows = np.arange(min(len(true), MAX_EXAMPLE_ROWS))
    return np.stack([true[rows], predicted[rows]]).astype(np.float32)
