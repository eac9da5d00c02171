"""Simulated sensor failures: windows in which the forecaster's own output stands for lost readings.

Training adds them as data augmentation, and evaluation uses them to measure how long a forecast lasts.
"""

from dataclasses import replace

import torch

from shred_train.model.shred import Model
from shred_train.model.windows import SEGMENT_ROWS, Kind, Windows
from shred_train.summary import HorizonErrors

MAX_FORECAST_ERROR = 3.0  # standard deviations. With a forecast this wrong, the label no longer fits


def random_gaps(steps: torch.Tensor, sensors: int) -> torch.Tensor:
    """Draw which readings are lost at these steps, which make up whole segments: (steps, sensors).

    Each segment has its own pattern of failure: it drops up to 70% of readings at random, and may lose some
    or all sensors from a random step to its end. An episode's first reading is never lost.
    """
    position = steps % SEGMENT_ROWS
    segment = (position == 0).cumsum(0) - 1

    def uniform_by_segment(values: int) -> torch.Tensor:
        return torch.rand(int(segment[-1]) + 1, values)[segment]

    dropped = torch.rand(len(steps), sensors) < 0.7 * uniform_by_segment(1)
    failing = uniform_by_segment(sensors) < 3 * uniform_by_segment(1) - 1.5  # none, some or all
    failed = failing & (position[:, None] >= SEGMENT_ROWS * uniform_by_segment(1))
    return (dropped | failed) & (steps[:, None] > 0)


def with_gaps(model: Model, windows: Windows) -> Windows:
    """Return the same windows with some readings lost, and replaced by the model's forecasts."""
    ends, sensors = windows.ends, windows.rows.shape[1]
    position = windows.steps[ends].cpu() % SEGMENT_ROWS
    missing = torch.zeros_like(windows.rows, dtype=torch.bool)
    missing[ends] = random_gaps(windows.steps[ends].cpu(), sensors).to(missing.device)

    filled = model.fill(windows, missing, (ends[position == step] for step in position.unique()))
    usable = (filled.rows[ends] - filled.readings[ends]).abs().amax(dim=1) < MAX_FORECAST_ERROR
    return replace(filled, kinds=torch.full_like(filled.kinds, Kind.FILLED), ends=ends[usable])


def horizon_errors(model: Model, windows: Windows) -> HorizonErrors:
    """Fail every sensor halfway through each segment, and measure the error at each step after that."""
    lost_at = min(int(windows.steps.max()) + 1, SEGMENT_ROWS) // 2
    position = windows.steps % SEGMENT_ROWS
    missing = ((windows.steps >= 0) & (position >= lost_at))[:, None].expand_as(windows.rows)
    batches = [windows.ends[position[windows.ends] == step] for step in range(lost_at, 2 * lost_at)]
    filled = model.fill(windows, missing, batches)
    std = windows.readings[windows.ends].std(dim=0).clamp(min=1e-12)

    def error(estimate: torch.Tensor, ends: torch.Tensor) -> float:
        return float(((estimate - windows.readings[ends]) / std).square().mean().sqrt())

    horizons = [(horizon, ends) for horizon, ends in enumerate(batches, 1) if len(ends)]
    return {
        "forecast": [error(filled.rows[ends], ends) for _, ends in horizons],
        "hold": [error(windows.readings[ends - horizon], ends) for horizon, ends in horizons],
    }
