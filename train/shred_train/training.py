"""From episodes to a run: split, prepare, train in rounds, and score on what was held out."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from shred_bridge.errors import InputError
from shred_runtime.arrays import Float32, Float64
from shred_train.demonstrations import Split, common_period, split
from shred_train.episode import Episode, Snapshots
from shred_train.gaps import STRETCH, horizon_errors
from shred_train.journal import Journal
from shred_train.model import Model, encode
from shred_train.preparation import as_windows, held, prepare
from shred_train.rounds import Rounds, Simulator
from shred_train.run import Run
from shred_train.scoring import offline_errors
from shred_train.settings import Settings

MOST_KEPT_ROWS = 10_000  # of validation data, for export to measure on

log = logging.getLogger(__name__)


def describe_job(episodes: Sequence[Episode], settings: Settings) -> str:
    """Text that changes whenever the result of training could."""
    files = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in (e.path for e in episodes)]
    return repr((files, asdict(settings)))


def train_run(
    episodes: Sequence[Episode], settings: Settings, journal: Journal, simulator: Simulator | None
) -> Run:
    period_s = settings.period or common_period(episodes)
    _check_rows(episodes)
    parts = split(episodes, settings.seed)
    with torch.random.fork_rng():
        torch.manual_seed(settings.seed)
        model, windows, pods = prepare(parts.train, settings, period_s)
        rounds = Rounds(
            model, windows, as_windows(model, parts.validation), settings, journal, simulator
        ).run()
        horizon = horizon_errors(model, as_windows(model, _unseen(parts)).excerpts(STRETCH, MOST_KEPT_ROWS))

    def predict(readings: Float64) -> tuple[dict[str, Snapshots], Float64]:
        coefficients, forecasts = model.trace(readings)
        return model.decode(coefficients), forecasts

    unseen = _unseen(parts)
    summary: dict[str, Any] = {
        "episodes": {name: [episode.label for episode in part] for name, part in vars(parts).items()},
        "plant": simulator.described if simulator else None,
        "rounds": rounds,
        "spectra": {name: pod.singular_values.tolist() for name, pod in pods.items()},
        "errors": offline_errors(predict, unseen),
        "horizon": horizon,
        "errors_on": "test" if parts.test else "validation",
    }
    examples = {
        name: _example(unseen[0].fields[name].load(), predicted, name in model.bases)
        for name, predicted in predict(unseen[0].readings)[0].items()
    }
    return Run(model, settings, summary, _kept(model, parts.validation), examples)


def _unseen(parts: Split) -> list[Episode]:
    """A disturbance is noise that no sensor could foretell, so errors are for clean episodes, if any."""
    unseen = parts.test or parts.validation
    unseen = [episode for episode in unseen if not episode.origin.get("disturbed")] or unseen
    return [replace(episode, readings=held(episode)) for episode in unseen]


def _check_rows(episodes: Sequence[Episode]) -> None:
    for episode in episodes:
        if len(episode.readings) < 2:
            raise InputError(f"{episode.label}: has one row, and an episode needs two. Leave it out.")
    if gaps := sum(int((~np.isfinite(episode.readings)).sum()) for episode in episodes):
        log.warning("%d readings are missing. In training, the last known value stands for each.", gaps)


def _example(true: Snapshots, predicted: Snapshots, wide: bool) -> Snapshots:
    """A few snapshots of a field, or the start of a narrow output."""
    rows = np.array([len(true) // 10, len(true) // 2]) if wide else np.arange(min(len(true), 1000))
    return np.stack([true[rows], predicted[rows]]).astype(np.float32)


def _kept(model: Model, episodes: Sequence[Episode]) -> list[tuple[Float64, Float32]]:
    rows, kept = max(MOST_KEPT_ROWS // len(episodes), 2 * model.manifest.window), []
    for episode in episodes:
        controls = {name: field.load()[:rows] for name, field in episode.controls.items()}
        coefficients = encode(model.manifest.controls, model.bases, controls).astype(np.float32)
        kept.append((held(episode)[:rows], coefficients))
    return kept
