"""Fitting the model and the limits with which `shred_runtime.observers.mismatch` watches a rig."""

from collections.abc import Container, Sequence

import numpy as np
from scipy.signal import lfilter

from shred_common.arrays import Float64
from shred_data.episode import Episode
from shred_runtime.inference.policy_runner import PolicyRunner
from shred_runtime.observers.mismatch import LAGS, SMOOTHING, model_commands, past_rows
from shred_train.model.build import forward_fill

MARGIN = 2.0  # times the largest smoothed residual of healthy data
FLOOR = 0.25  # of a reading's usual step. A policy is not its expert, however exact the data are
RIDGE = 0.01  # of each value's spread: noise that keeps the model from leaning on the data's last digits
MAX_ROWS, MAX_TRACED_ROWS, MAX_WIDTH = 200_000, 6_000, 64
NEVER = 1e30


def fit_mismatch(
    runner: PolicyRunner, episodes: Sequence[Episode], setpoints: Container[str]
) -> dict[str, list[list[float]]] | None:
    """Return the model's `weights`, and the `limits` of the two residuals. None if the data cannot tell."""
    manifest, sensors = runner.bundle.manifest, len(runner.bundle.manifest.sensors)
    # What a disturbed episode's plant was given is not stored.
    usable = [each for each in episodes if len(each.readings) > 2 * LAGS and not each.origin.get("disturbed")]
    tables = _first([_rows(each, bool(model_commands(manifest))) for each in usable], MAX_ROWS)
    if not tables or tables[0].shape[1] > MAX_WIDTH or sum(map(len, tables)) < 10 * LAGS * tables[0].shape[1]:
        return None
    weights = _regress(tables, sensors)
    from_model = [rows[LAGS:, :sensors] - past_rows(rows) @ weights[:-1] - weights[-1] for rows in tables]
    traced = [rows[:, :sensors] for rows in _first(tables, MAX_TRACED_ROWS)]
    from_forecast = [(readings - runner.trace(readings).forecasts)[LAGS:] for readings in traced]
    steps = np.concatenate([np.diff(rows[:, :sensors], axis=0) for rows in tables])
    usual_step = np.sqrt(np.mean(steps**2, axis=0))
    limits = np.maximum(
        MARGIN * np.array([_largest(from_forecast), _largest(from_model)]), FLOOR * usual_step
    )
    is_setpoint = np.array([name in setpoints for name in manifest.sensors]) | (
        np.mean(steps != 0, axis=0) < 0.05
    )
    return {"weights": weights.tolist(), "limits": np.where(is_setpoint, NEVER, limits).tolist()}


def _rows(episode: Episode, with_commands: bool) -> Float64:
    given = {**episode.controls, **episode.applied}.values() if with_commands else ()
    return np.hstack([forward_fill(episode), *(field.load() for field in given)])


def _first(tables: Sequence[Float64], rows: int) -> list[Float64]:
    """As many tables as have this many rows between them, the last perhaps cut short."""
    starts = np.cumsum([0, *map(len, tables)])
    return [
        table[: rows - start] for table, start in zip(tables, starts, strict=False) if rows - start > 2 * LAGS
    ]


def _regress(tables: Sequence[Float64], sensors: int) -> Float64:
    """Least squares from the past rows to the next reading. The last row of the result is the constant."""
    past = np.concatenate([past_rows(rows) for rows in tables])
    following = np.concatenate([rows[LAGS:, :sensors] for rows in tables])
    mean, spread = past.mean(axis=0), np.where(past.std(axis=0) > 0, past.std(axis=0), np.inf)
    scaled = (past - mean) / spread
    normal = scaled.T @ scaled + len(past) * RIDGE**2 * np.eye(past.shape[1])
    weights = np.linalg.solve(normal, scaled.T @ (following - following.mean(axis=0))) / spread[:, None]
    return np.vstack([weights, following.mean(axis=0) - mean @ weights])


def _largest(residuals: Sequence[Float64]) -> Float64:
    smoothed = np.concatenate([lfilter([SMOOTHING], [1, SMOOTHING - 1], each, axis=0) for each in residuals])
    return np.asarray(abs(smoothed).max(axis=0))
