"""A fitted model as a run: its errors, examples to show, and the validation data that export will need."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from shred_common.arrays import Float32, Float64
from shred_data.episode import Episode, Snapshots
from shred_data.offline_errors import offline_errors
from shred_train.fit.sensor_dropout import STRETCH, horizon_errors
from shred_train.model.build import as_windows, held
from shred_train.model.shred import Model, encode
from shred_train.run_folder import Run
from shred_train.settings import Settings

MAX_KEPT_ROWS = 10_000  # of validation data, for export to measure on


def assess(
    model: Model,
    settings: Settings,
    summary: dict[str, Any],
    scored: Sequence[Episode],
    validation: Sequence[Episode],
) -> Run:
    """Adds the errors on `scored` to the summary. It draws on torch's random numbers."""
    scored = [replace(episode, readings=held(episode)) for episode in scored]

    def predict(readings: Float64) -> tuple[dict[str, Snapshots], Float64]:
        coefficients, forecasts = model.trace(readings)
        return model.decode(coefficients), forecasts

    measured = {
        "errors": offline_errors(predict, scored),
        "horizon": horizon_errors(model, as_windows(model, scored).excerpts(STRETCH, MAX_KEPT_ROWS)),
    }
    examples = {
        name: _example(scored[0].fields[name].load(), predicted, name in model.bases)
        for name, predicted in predict(scored[0].readings)[0].items()
    }
    return Run(model, settings, summary | measured, _kept(model, validation), examples)


def _example(true: Snapshots, predicted: Snapshots, wide: bool) -> Snapshots:
    """A few snapshots of a field, or the start of a narrow output."""
    rows = np.array([len(true) // 10, len(true) // 2]) if wide else np.arange(min(len(true), 1000))
    return np.stack([true[rows], predicted[rows]]).astype(np.float32)


def _kept(model: Model, episodes: Sequence[Episode]) -> list[tuple[Float64, Float32]]:
    rows, kept = max(MAX_KEPT_ROWS // len(episodes), 2 * model.manifest.window), []
    for episode in episodes:
        controls = {name: field.load()[:rows] for name, field in episode.controls.items()}
        coefficients = encode(model.manifest.controls, model.bases, controls).astype(np.float32)
        kept.append((held(episode)[:rows], coefficients))
    return kept
