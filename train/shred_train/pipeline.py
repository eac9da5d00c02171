"""From episodes to a run: split, prepare, train in rounds, and score on what was held out."""

import logging
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import torch

from shred_common.errors import InputError
from shred_data.dataset import Split, common_period, split
from shred_data.episode import Episode
from shred_train.evaluation import evaluate_model, validation_sample
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.fit.rounds import Rounds, Simulator
from shred_train.model.build import as_windows, prepare
from shred_train.run_folder import Run
from shred_train.settings import Settings
from shred_train.summary import PlantDescription, RunSummary

log = logging.getLogger(__name__)


def describe_job(episodes: Sequence[Episode], settings: Settings) -> str:
    """Text that changes whenever the result of training could."""
    files = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in (e.path for e in episodes)]
    return repr((files, asdict(settings)))


def train_run(
    episodes: Sequence[Episode],
    settings: Settings,
    checkpoints: CheckpointStore,
    simulator: Simulator | None,
    plant: PlantDescription | None = None,
) -> Run:
    period_s = common_period(episodes, settings.period)
    check_rows(episodes)
    parts = split(episodes, settings.seed)
    with torch.random.fork_rng():
        torch.manual_seed(settings.seed)
        model, windows, pods = prepare(parts.train, settings, period_s)
        rounds = Rounds(
            model, windows, as_windows(model, parts.validation), settings, checkpoints, simulator
        ).run()
        evaluation = evaluate_model(model, _held_out(parts))
    summary: RunSummary = {
        "episodes": {name: [episode.label for episode in part] for name, part in vars(parts).items()},
        "plant": plant,
        "rounds": rounds,
        "spectra": {name: pod.singular_values.tolist() for name, pod in pods.items()},
        "errors_on": "test" if parts.test else "validation",
        "errors": evaluation.errors,
        "horizon": evaluation.horizon,
    }
    return Run(model, settings, summary, validation_sample(model, parts.validation), evaluation.examples)


def _held_out(parts: Split) -> list[Episode]:
    """A disturbance is noise that no sensor could foretell, so errors are for clean episodes, if any."""
    unseen = parts.test or parts.validation
    return [episode for episode in unseen if not episode.origin.get("disturbed")] or unseen


def check_rows(episodes: Sequence[Episode]) -> None:
    for episode in episodes:
        if len(episode.readings) < 2:
            raise InputError(f"{episode.label}: has one row, and an episode needs two. Leave it out.")
    if gaps := sum(int((~np.isfinite(episode.readings)).sum()) for episode in episodes):
        log.warning("%d readings are missing. In training, the last known value stands for each.", gaps)
