"""Training from start to end: split the episodes, build a model, fit it, and evaluate it."""

import logging
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch

from shred_common.errors import InputError
from shred_data.dataset import Split, common_period, split
from shred_data.episode import Episode
from shred_train.encoder_choice import EncoderChoice
from shred_train.evaluation import evaluate_model, validation_sample
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.fit.simulator import Simulator
from shred_train.model.build import describe
from shred_train.run_folder import Run
from shred_train.settings import Settings
from shred_train.stateful.model import AnyModel
from shred_train.stateful.pipeline import integrating_controls
from shred_train.summary import PlantDescription, RunSummary
from shred_train.wound_up import before_windup

MIN_EPISODES_TO_SPLIT = 5

log = logging.getLogger(__name__)


def describe_job(episodes: Sequence[Episode], settings: Settings) -> str:
    """Return text that changes whenever the data or the settings do, to identify a run's checkpoints."""
    paths = [episode.path for episode in episodes]
    files = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in paths]
    # Without the newer settings that are unused, a job that the first release began keeps its identity.
    unused: dict[str, object] = {
        "encoder": "window",
        "max_weights": None,
        "setpoints": {},
        "limits": {},
        "applied": {},
    }
    return repr((files, dict(item for item in settings.to_json().items() if item not in unused.items())))


def train_run(
    episodes: Sequence[Episode],
    settings: Settings,
    checkpoints: CheckpointStore,
    simulator: Simulator[AnyModel] | None,
    plant: PlantDescription | None = None,
) -> Run:
    """Train a policy and a forecaster. The caller's torch random state is left as it was.

    Args:
        episodes: All the demonstrations. They are split here into training, validation and test parts.
        settings: The recipe, the sizes of the networks, and the seed.
        checkpoints: Where progress is saved, and resumed from.
        simulator: Scores each round in closed loop, and supplies DAgger rollouts. None trains offline.
        plant: Which plant the data came from, for the run to record.

    Returns:
        The run, which is not yet written to disk.

    Raises:
        InputError: The episodes cannot be trained on, or the settings name a channel that they lack.
        ShredError: The loss became NaN or infinite.
    """
    period_s = common_period(episodes, settings.period)
    check_rows(episodes)
    settings.check_names(episodes[0].sensors, list(episodes[0].controls))
    parts = _split_by_generation(episodes, settings.seed)
    with torch.random.fork_rng():
        description = describe(parts.train, settings, period_s)
        (model, settings, rounds), choice = EncoderChoice(
            description, parts, settings, checkpoints, simulator
        ).train()
        evaluation = evaluate_model(model, _held_out(parts))
    summary: RunSummary = {
        "episodes": {name: [episode.label for episode in part] for name, part in vars(parts).items()},
        "plant": plant,
        "rounds": rounds,
        "encoder": choice,
        "spectra": {name: pod.singular_values.tolist() for name, pod in description.pods.items()},
        "errors_on": "test" if parts.test else "validation",
        "errors": evaluation.errors,
        "horizon": evaluation.horizon,
    }
    return Run(model, settings, summary, validation_sample(model, parts.validation), evaluation.examples)


def without_windup(episodes: Sequence[Episode], settings: Settings) -> list[Episode]:
    """The episodes, less the steps of any record at which its incumbent had wound up."""
    if not any(episode.origin.get("incumbent") for episode in episodes):
        return list(episodes)
    integrating, period_s = set[str](), common_period(episodes, settings.period)
    logs = [episode for episode in episodes if not episode.origin.get("incumbent")]
    for group in filter(None, (logs, episodes)):  # wound-up labels may hide what the logs show, or show more
        parts = Split(list(group), list(group), [])
        integrating.update(integrating_controls(describe(group, settings, period_s), parts, settings))
    return before_windup(episodes, integrating)


def _split_by_generation(episodes: Sequence[Episode], seed: int) -> Split:
    """Split what each `train --from` added by itself, so that no held-out episode is trained on later.

    What was added is scarce, and is there to be learnt, so none of it is kept for the test.
    """
    generations: defaultdict[int, list[Episode]] = defaultdict(list)
    for episode in episodes:
        generations[episode.origin.get("generation", 0)].append(episode)
    first, *added = (generations[number] for number in sorted(generations))
    parts = split(first, seed)
    for group in added:
        more = split(group, seed) if len(group) >= MIN_EPISODES_TO_SPLIT else Split(group, [], [])
        parts = Split(parts.train + more.train + more.test, parts.validation + more.validation, parts.test)
    return parts


def _held_out(parts: Split) -> list[Episode]:
    """Choose the episodes to report errors on: clean ones if any, since no sensor predicts a disturbance."""
    unseen = parts.test or parts.validation
    return [episode for episode in unseen if not episode.origin.get("disturbed")] or unseen


def check_rows(episodes: Sequence[Episode]) -> None:
    """Refuse an episode that is too short to learn from, and warn of missing readings."""
    for episode in episodes:
        if len(episode.readings) < 2:
            raise InputError(f"{episode.label}: has one row, and an episode needs two. Leave it out.")
    if gaps := sum(int((~np.isfinite(episode.readings)).sum()) for episode in episodes):
        log.warning("%d readings are missing. In training, the last known value stands for each.", gaps)
