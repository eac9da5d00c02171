"""From a checkpoint and its data to a run, with a forecaster trained where it has none."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from shred_common.errors import InputError, ShredError
from shred_data.dataset import common_period, split
from shred_data.episode import Episode
from shred_runtime.bundle.manifest import Manifest, Output
from shred_train.evaluation import evaluate_model, validation_sample
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.fit.losses import Objective, forecast_objective, policy_objective
from shred_train.fit.rounds import BATCH, FIRST_RATE, LATER_RATE, MAX_VALIDATION_WINDOWS, MAX_WINDOWS
from shred_train.fit.sensor_dropout import STRETCH, with_gaps
from shred_train.fit.trainer import Stage, fit
from shred_train.importers.matching import ImportHints, Match, Matcher
from shred_train.importers.output_scaling import Head, folded
from shred_train.importers.state_dicts import STRIDE, Checkpoint
from shred_train.model.build import as_windows, forecast_changes, held, limits, networks
from shred_train.model.shred import Model
from shred_train.model.windows import Windows
from shred_train.pipeline import check_rows
from shred_train.run_folder import Run
from shred_train.settings import Settings
from shred_train.summary import ImportedOutput, ImportSummary, LearningCurve, PlantDescription, RunSummary

UPDATES = 3000  # of a new forecaster, unless `epochs` is given
DOUBTFUL = 0.25  # an error, as a share of the data's spread

log = logging.getLogger(__name__)


def match(
    checkpoint: Checkpoint,
    episodes: Sequence[Episode],
    settings: Settings,
    hints: ImportHints,
    max_error: float,
) -> Match:
    check_rows(episodes)
    first = episodes[0]
    if len(first.sensors) != checkpoint.inputs:
        raise InputError(
            f"{checkpoint.path}: reads {checkpoint.inputs} sensors, and {first.path} gives "
            f"{len(first.sensors)}. Name those that it was trained on, in their order, with --sensors."
        )
    found = Matcher(checkpoint, episodes, settings, hints).match()
    fix = "Check --window, the order of --sensors, --outputs and --skip, or give --basis."
    for head in found.heads:
        said = f'{checkpoint.path}: misses "{head.name}" in the data by {head.error:.0%} of its spread'
        if head.name in first.controls and not head.error <= max_error:
            raise ShredError(f"{said}, so nothing was written. {fix} If it is that poor, raise --max-error.")
        if head.error > DOUBTFUL:
            log.warning("%s. %s", said, fix)
    return found


def convert(
    checkpoint: Checkpoint,
    forecaster: Checkpoint | None,
    found: Match,
    episodes: Sequence[Episode],
    settings: Settings,
    checkpoints: CheckpointStore,
    plant: PlantDescription | None,
) -> Run:
    settings, parts = (
        replace(settings, window=settings.window + found.delayed),
        split(episodes, settings.seed),
    )
    with torch.random.fork_rng():
        torch.manual_seed(settings.seed)
        model = _model(checkpoint, found, episodes, settings)
        training = as_windows(model, parts.train)
        count, training = len(training.ends), training.excerpts(STRETCH, MAX_WINDOWS)
        validation = as_windows(model, parts.validation).excerpts(STRETCH, MAX_VALIDATION_WINDOWS)
        if forecaster:
            forecaster.load_into(model.forecaster)
            curve = _as_it_is(
                *(forecast_objective(model, part, paper=True) for part in (training, validation))
            )
        else:
            forecast_changes(model, list(map(held, parts.train)))
            updates = math.ceil(settings.epochs * count / BATCH) if settings.epochs else UPDATES
            curve = _train_forecaster(model, training, validation, updates, checkpoints)
        policy = _as_it_is(*(policy_objective(model, part, paper=True) for part in (training, validation)))
        evaluation = evaluate_model(model, episodes)
    score = policy[0]["validation"]
    summary: RunSummary = {
        "episodes": {"given": [episode.label for episode in episodes]},
        "plant": plant,
        "imported": _described(found, trained=forecaster is None),
        "rounds": [{"round": 1, "kept": True, "score": score, "policy": policy, "forecaster": curve}],
        "spectra": {},
        "errors_on": "given",  # which of them the policy has seen is not known
        "errors": evaluation.errors,
        "horizon": evaluation.horizon,
    }
    return Run(model, settings, summary, validation_sample(model, parts.validation), evaluation.examples)


def _model(checkpoint: Checkpoint, found: Match, episodes: Sequence[Episode], settings: Settings) -> Model:
    first = episodes[0]
    by_name = {head.name: head for head in found.heads}
    heads = [by_name.pop(name) for name in first.controls] + list(by_name.values())
    last = f"decoder.{STRIDE * len(settings.decoder)}"
    layer = torch.column_stack([checkpoint.weights[f"{last}.{part}"] for part in ("weight", "bias")]).numpy()
    outputs, bases, rows = [], {}, []
    for head in heads:
        modes, offset, scale, mixing = folded(head)
        role: Any = "control" if head.name in first.controls else "estimate"
        outputs.append(Output(head.name, role, first.fields[head.name].size, len(offset), modes is not None))
        if modes is not None:
            bases[head.name] = modes.astype(np.float32)
        ours = layer[head.columns] if mixing is None else mixing.T @ layer[head.columns]
        rows.append(np.column_stack([ours, offset, scale]))
    manifest = Manifest(
        list(first.sensors),
        outputs,
        common_period(episodes, settings.period),
        settings.window,
        scaling={"offset": found.offset.tolist(), "scale": found.scale.tolist()},
        padding=found.offset.tolist(),
        limits=limits(episodes),
        delayed=found.delayed,
    )
    policy, forecaster = networks(manifest, settings)
    block = torch.tensor(np.vstack(rows), dtype=torch.float32)
    ends = {
        f"{last}.weight": block[:, :-3],
        f"{last}.bias": block[:, -3],
        "offset": block[:, -2],
        "scale": block[:, -1],
    }
    policy.load_state_dict(checkpoint.weights | ends)
    points = {head.name: load() for head in heads if (load := first.fields[head.name].points)}
    return Model(manifest, policy, forecaster, bases, points)


def _train_forecaster(
    model: Model, training: Windows, validation: Windows, updates: int, checkpoints: CheckpointStore
) -> LearningCurve:
    """First on whole readings, and then also on its own output, as it will run when sensors fail."""

    def stage(name: str, windows: Windows, share: float, rate: float) -> LearningCurve:
        objectives = (forecast_objective(model, part, paper=False) for part in (windows, validation))
        plan = Stage(name, math.ceil(share * updates), BATCH, rate, paper=False)
        return fit(model.forecaster, next(objectives), next(objectives), plan, checkpoints)

    first = stage("Forecaster", training, 2 / 3, FIRST_RATE)
    gaps = with_gaps(model, training.excerpts(STRETCH, len(training.ends) // 3 + 1))
    second = stage("Forecaster, with gaps", Windows.join([training, gaps]), 1 / 3, LATER_RATE)
    return first + [{**point, "update": point["update"] + first[-1]["update"]} for point in second]


def _as_it_is(training: Objective, validation: Objective) -> LearningCurve:
    return [{"update": 0, "training": training.score(), "validation": validation.score()}]


def _described(found: Match, trained: bool) -> ImportSummary:
    def output(head: Head) -> ImportedOutput:
        modes = None if head.basis.modes is None else len(head.basis.modes)
        return {"name": head.name, "modes": modes, "scaling": head.source, "error": head.error}

    return {
        "from": f"PySHRED {found.version}" if found.version else "shred-c or SHRED-ROM",
        "outputs": list(map(output, found.heads)),
        "forecaster": "trained" if trained else "imported",
    }
