"""The two steps of an import: `match` a saved network to its data, then `convert` it to a run."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import torch

from shred_common.errors import InputError, ShredError
from shred_common.number_text import percent_text
from shred_data.dataset import common_period, split
from shred_data.episode import Episode
from shred_runtime.bundle.manifest import Manifest, Output
from shred_train.evaluation import evaluate_model, validation_sample
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.fit.losses import Objective, forecast_objective, policy_objective
from shred_train.fit.rounds import MAX_VALIDATION_WINDOWS, MAX_WINDOWS, WINDOWS_PER_GAP_WINDOW
from shred_train.fit.sensor_dropout import with_gaps
from shred_train.fit.trainer import BATCH_SIZE, Stage, fit
from shred_train.importers.matching import ImportHints, Match, Matcher
from shred_train.importers.output_scaling import Head, to_bundle_form
from shred_train.importers.state_dicts import LAYER_STRIDE, SavedNetwork
from shred_train.model.build import as_windows, forward_fill, limits, networks, set_forecast_stride
from shred_train.model.shred import Model
from shred_train.model.windows import Windows
from shred_train.pipeline import check_rows
from shred_train.recipes import SOAP, Loss
from shred_train.run_folder import Run
from shred_train.settings import Settings
from shred_train.summary import (
    ImportedOutput,
    ImportSummary,
    LearningCurve,
    PlantDescription,
    RoundResult,
    RunSummary,
)

FORECASTER_UPDATES = 3000  # of a new forecaster, unless `epochs` is given
WARNING_ERROR = 0.25  # as a share of the data's standard deviation

log = logging.getLogger(__name__)


def match(
    network: SavedNetwork,
    episodes: Sequence[Episode],
    settings: Settings,
    hints: ImportHints,
    max_error: float,
) -> Match:
    """Recover the network's scaling and outputs from the data, and check that it reproduces them.

    Raises:
        InputError: The data's sensors or fields do not fit the network's shape.
        ShredError: A control's error is over `max_error`, as a share of its standard deviation.
    """
    check_rows(episodes)
    first = episodes[0]
    if len(first.sensors) != network.inputs:
        raise InputError(
            f"{network.path}: reads {network.inputs} sensors, and {first.path} gives "
            f"{len(first.sensors)}. Name those that it was trained on, in their order, with --sensors."
        )
    found = Matcher(network, episodes, settings, hints).match()
    fix = "Check --window, the order of --sensors, --outputs and --skip, or give --basis."
    for head in found.heads:
        share = percent_text(head.error, 0)
        problem = f'{network.path}: misses "{head.name}" in the data by {share} of its spread'
        if head.name in first.controls and not head.error <= max_error:
            raise ShredError(
                f"{problem}, so nothing was written. {fix} If it is that poor, raise --max-error."
            )
        if head.error > WARNING_ERROR:
            log.warning("%s. %s", problem, fix)
    return found


def convert(
    network: SavedNetwork,
    forecaster: SavedNetwork | None,
    found: Match,
    episodes: Sequence[Episode],
    settings: Settings,
    checkpoints: CheckpointStore,
    plant: PlantDescription | None,
) -> Run:
    """Build a run around the matched network. If no `forecaster` is given, one is trained on the episodes."""
    settings = replace(settings, window=settings.window + found.delayed)
    parts = split(episodes, settings.seed)
    with torch.random.fork_rng():
        torch.manual_seed(settings.seed)
        model = _build_model(network, found, episodes, settings)
        training = as_windows(model, parts.train)
        count, training = len(training.ends), training.subsample(MAX_WINDOWS)
        validation = as_windows(model, parts.validation).subsample(MAX_VALIDATION_WINDOWS)
        if forecaster:
            forecaster.load_into(model.forecaster)
            curve = _one_point_curve(forecast_objective, model, training, validation)
        else:
            set_forecast_stride(model, list(map(forward_fill, parts.train)))
            updates = (
                math.ceil(settings.epochs * count / BATCH_SIZE) if settings.epochs else FORECASTER_UPDATES
            )
            curve = _train_forecaster(model, training, validation, updates, checkpoints)
        policy = _one_point_curve(policy_objective, model, training, validation)
        evaluation = evaluate_model(model, episodes)
    score = policy[0]["validation"]
    result: RoundResult = {"round": 1, "kept": True, "score": score, "policy": policy, "forecaster": curve}
    if not forecaster:
        result["epochs"] = updates * BATCH_SIZE / count
    summary: RunSummary = {
        "episodes": {"given": [episode.label for episode in episodes]},
        "plant": plant,
        "imported": _import_summary(found, trained=forecaster is None),
        "rounds": [result],
        "spectra": {},
        "errors_on": "given",  # which of them the policy has seen is not known
        "errors": evaluation.errors,
        "horizon": evaluation.horizon,
    }
    return Run(model, settings, summary, validation_sample(model, parts.validation), evaluation.examples)


def _build_model(
    network: SavedNetwork, found: Match, episodes: Sequence[Episode], settings: Settings
) -> Model:
    """Assemble the model, with the last layer rewritten to give a bundle's coefficients, controls first."""
    first = episodes[0]
    by_name = {head.name: head for head in found.heads}
    heads = [by_name.pop(name) for name in first.controls] + list(by_name.values())
    last = f"decoder.{LAYER_STRIDE * len(settings.decoder)}"
    layer = torch.column_stack([network.weights[f"{last}.{part}"] for part in ("weight", "bias")]).numpy()
    outputs, bases, rows = [], {}, []
    for head in heads:
        modes, offset, scale, mixing = to_bundle_form(head)
        role: Literal["control", "estimate"] = "control" if head.name in first.controls else "estimate"
        outputs.append(Output(head.name, role, first.fields[head.name].size, len(offset), modes is not None))
        if modes is not None:
            bases[head.name] = modes.astype(np.float32)
        weights = layer[head.columns] if mixing is None else mixing.T @ layer[head.columns]
        rows.append(np.column_stack([weights, offset, scale]))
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
    block = torch.tensor(np.vstack(rows), dtype=torch.float32)  # columns: weights..., bias, offset, scale
    output_layer = {
        f"{last}.weight": block[:, :-3],
        f"{last}.bias": block[:, -3],
        "offset": block[:, -2],
        "scale": block[:, -1],
    }
    policy.load_state_dict(network.weights | output_layer)
    points = {head.name: load() for head in heads if (load := first.fields[head.name].points)}
    return Model(manifest, policy, forecaster, bases, points)


def _train_forecaster(
    model: Model, training: Windows, validation: Windows, updates: int, checkpoints: CheckpointStore
) -> LearningCurve:
    """Fit on complete readings, and then also on the forecaster's own output, as when sensors fail."""

    def fit_stage(name: str, windows: Windows, share: float, fine_tuning: bool) -> LearningCurve:
        objective = partial(forecast_objective, model, loss="normalised")
        stage = Stage(name, math.ceil(share * updates), SOAP, fine_tuning)
        return fit(model.forecaster, objective(windows), objective(validation), stage, checkpoints)

    first = fit_stage("Forecaster", training, 2 / 3, fine_tuning=False)
    gaps = with_gaps(model, training.subsample(len(training.ends) // WINDOWS_PER_GAP_WINDOW + 1))
    second = fit_stage("Forecaster, with gaps", Windows.join([training, gaps]), 1 / 3, fine_tuning=True)
    return first + [{**point, "update": point["update"] + first[-1]["update"]} for point in second]


def _one_point_curve(
    objective: Callable[[Model, Windows, Loss], Objective],
    model: Model,
    training: Windows,
    validation: Windows,
) -> LearningCurve:
    """Measure an imported network's plain error, in place of the learning curve that it lacks."""

    def error(windows: Windows) -> float:
        return objective(model, windows, "mse").rms_error()

    return [{"update": 0, "training": error(training), "validation": error(validation)}]


def _import_summary(found: Match, trained: bool) -> ImportSummary:
    def output(head: Head) -> ImportedOutput:
        modes = None if head.basis.modes is None else len(head.basis.modes)
        return {"name": head.name, "modes": modes, "scaling": head.source, "error": head.error}

    return {
        "from": f"PySHRED {found.version}" if found.version else "shred-c or SHRED-ROM",
        "outputs": list(map(output, found.heads)),
        "forecaster": "trained" if trained else "imported",
    }
