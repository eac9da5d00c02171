"""Simulated sensor failures for a stateful policy, in which its own forecasts stand for the lost readings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from shred_train.fit.sensor_dropout import MAX_FORECAST_ERROR, random_gaps
from shred_train.model.windows import SEGMENT_ROWS, Kind
from shred_train.stateful.model import StatefulModel
from shred_train.stateful.series import Series
from shred_train.summary import HorizonErrors

MAX_STEPS = 2000  # labelled steps of one episode. Gaps are filled a step at a time, which is slow


def with_gaps(model: StatefulModel, episodes: Sequence[Series]) -> list[Series]:
    """Copies of the episodes' first steps, with readings lost at random."""
    episodes = [_shortened(series) for series in episodes]
    gaps = [random_gaps(torch.arange(len(each)), each.rows.shape[1]).numpy() for each in episodes]
    filled = _filled(
        model, episodes, [gap & each.labelled[:, None] for gap, each in zip(gaps, episodes, strict=True)]
    )
    return [
        replace(
            each, labelled=each.labelled & (abs(each.rows - each.readings).max(axis=1) < MAX_FORECAST_ERROR)
        )
        for each in filled
    ]


def horizon_errors(model: StatefulModel, episodes: Sequence[Series]) -> HorizonErrors:
    """Fail every sensor for the second half of each segment, and measure the error at each step of that."""
    episodes = [_shortened(series) for series in episodes]
    half = min(max(int(each.labelled.sum()) for each in episodes), SEGMENT_ROWS) // 2
    horizons = [
        np.where(each.labelled, (each.labelled.cumsum() - 1) % (2 * half) - half + 1, 0) for each in episodes
    ]
    gaps = [
        np.broadcast_to(horizon[:, None] > 0, each.rows.shape)
        for horizon, each in zip(horizons, episodes, strict=True)
    ]
    rows = np.concatenate([each.rows for each in _filled(model, episodes, gaps)])
    readings, horizon = np.concatenate([each.readings for each in episodes]), np.concatenate(horizons)
    spread = readings.std(axis=0).clip(1e-12)
    errors: HorizonErrors = {"forecast": [], "hold": []}
    for steps in range(1, horizon.max() + 1):
        at = np.flatnonzero(horizon == steps)
        errors["forecast"].append(float(np.sqrt(np.mean(((rows[at] - readings[at]) / spread) ** 2))))
        errors["hold"].append(float(np.sqrt(np.mean(((readings[at - steps] - readings[at]) / spread) ** 2))))
    return errors


def _shortened(series: Series) -> Series:
    return series.head(int(series.labelled.argmax()) + MAX_STEPS)


def _filled(model: StatefulModel, episodes: Sequence[Series], gaps: Sequence[np.ndarray]) -> list[Series]:
    lossy = [np.where(gap, np.nan, each.readings) for gap, each in zip(gaps, episodes, strict=True)]
    runs = model.run(lossy, [each.shortfall for each in episodes])
    return [
        replace(each, rows=run.rows, missing=gap * 1.0, kind=Kind.FILLED)
        for each, run, gap in zip(episodes, runs, gaps, strict=True)
    ]
