"""Putting a tuned policy into its run, whose offline errors describe the old one."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from shred_common.arrays import Float32, Float64
from shred_data.episode import Episode, Field
from shred_runtime.bundle.manifest import spans
from shred_train.evaluation import evaluate_model
from shred_train.run_folder import Run
from shred_train.stateful.model import StatefulModel
from shred_train.summary import ImprovementSummary


def with_model(run: Run, model: StatefulModel, improvement: ImprovementSummary) -> Run:
    """Return the run with this policy, and with its errors measured anew on the run's validation data."""
    episodes = [_as_episode(model, readings, commands) for readings, commands in run.validation]
    evaluation = evaluate_model(model, episodes)
    summary = run.summary.copy()
    summary["improved"], summary["errors_on"] = improvement, "validation"
    summary["errors"] = summary["errors"] | evaluation.errors
    return replace(run, model=model, summary=summary, examples={**run.examples, **evaluation.examples})


def _as_episode(model: StatefulModel, readings: Float64, commands: Float32) -> Episode:
    """The rows whose commands are NaN are a warm-up."""
    manifest = model.manifest
    controls = {
        name: Field(span.stop - span.start, lambda span=span: commands[:, span])  # type: ignore[misc]
        for name, span in spans(manifest.controls).items()
    }
    whole = Episode(Path(), "validation", tuple(manifest.sensors), readings, controls)
    return whole.rows(int(np.isnan(commands).any(axis=1).sum()), len(readings))
