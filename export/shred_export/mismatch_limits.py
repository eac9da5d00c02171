"""Fitting the model and the limits with which `shred_runtime.observers.mismatch` watches a rig."""

from collections.abc import Container, Sequence

import numpy as np
from scipy.signal import lfilter

from shred_common.arrays import Float64
from shred_data.episode import Episode
from shred_runtime.inference.policy_runner import PolicyRunner
from shred_runtime.observers.mismatch import LAGS, SMOOTHING, model_commands, past_rows
from shred_train.model.build import forward_fill

# For the forecast's residual, and then the model's. The forecaster has learnt the expert's loop, which the
# policy only comes near, so it gets more leeway.
MARGINS = np.array([[4.0], [2.0]])  # times the largest smoothed residual of healthy data
FLOORS = np.array([[2.0], [0.25]])  # of a reading's usual step, however exact the data are
# The model is fitted as if with this much noise, or clean data would let it read the state from the commands.
READING_NOISE, COMMAND_NOISE = 0.05, 0.1  # of a reading's usual step, and of a command's spread
MAX_ROWS, MAX_TRACED_ROWS, MAX_WIDTH = 200_000, 6_000, 64
NEVER = 1e30


def fit_mismatch(
    runner: PolicyRunner, episodes: Sequence[Episode], driven: Sequence[Float64], setpoints: Container[str]
) -> dict[str, list[list[float]]] | None:
    """Return the model's `weights`, and the `limits` of the two residuals. None if the data cannot tell.

    Args:
        episodes: The demonstrations.
        driven: Episodes that the policy drove on a healthy plant, each row a reading and then a command.
    """
    manifest, sensors = runner.bundle.manifest, len(runner.bundle.manifest.sensors)
    # What a disturbed episode's plant was given is not stored.
    usable = [each for each in episodes if len(each.readings) > 2 * LAGS and not each.origin.get("disturbed")]
    commands = model_commands(manifest)
    tables = [rows[:, : sensors + commands] for rows in driven if len(rows) > 2 * LAGS]
    traced_rows = sum(map(len, tables)) + MAX_TRACED_ROWS
    tables = _first(tables + [_rows(each, bool(commands)) for each in usable], MAX_ROWS)
    if not tables or tables[0].shape[1] > MAX_WIDTH or sum(map(len, tables)) < 10 * LAGS * tables[0].shape[1]:
        return None
    weights = _regress(tables, sensors)
    from_model = [rows[LAGS:, :sensors] - past_rows(rows) @ weights[:-1] - weights[-1] for rows in tables]
    traced = [rows[:, :sensors] for rows in _first(tables, traced_rows)]
    from_forecast = [(readings - runner.trace(readings).forecasts)[LAGS:] for readings in traced]
    steps = np.concatenate([np.diff(rows[:, :sensors], axis=0) for rows in tables])
    usual_step = np.sqrt(np.mean(steps**2, axis=0))
    limits = np.maximum(MARGINS * [_largest(from_forecast), _largest(from_model)], FLOORS * usual_step)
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
    """Least squares from the past rows to the next reading. The last row of the result is the constant.

    It is the change that is fitted, so that weights which the data leave open predict little change.
    """
    past = np.concatenate([past_rows(rows) for rows in tables])
    changes = np.concatenate([np.diff(rows[LAGS - 1 :, :sensors], axis=0) for rows in tables])
    mean, spread = past.mean(axis=0), np.where(past.std(axis=0) > 0, past.std(axis=0), np.inf)
    scaled = (past - mean) / spread
    noise = COMMAND_NOISE * past[:, -tables[0].shape[1] :].std(axis=0)
    noise[:sensors] = READING_NOISE * changes.std(axis=0)
    normal = scaled.T @ scaled + len(past) * np.diag((np.tile(noise, LAGS) / spread) ** 2 + 1e-12)
    weights = np.linalg.solve(normal, scaled.T @ (changes - changes.mean(axis=0))) / spread[:, None]
    last_reading = np.eye(past.shape[1], sensors, k=-(LAGS - 1) * tables[0].shape[1])
    return np.vstack([weights + last_reading, changes.mean(axis=0) - mean @ weights])


def _largest(residuals: Sequence[Float64]) -> Float64:
    smoothed = np.concatenate([lfilter([SMOOTHING], [1, SMOOTHING - 1], each, axis=0) for each in residuals])
    return np.asarray(abs(smoothed).max(axis=0))
