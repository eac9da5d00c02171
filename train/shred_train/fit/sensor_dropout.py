"""Practice for sensor failures: windows in which the forecaster's own output stands for lost readings."""

from dataclasses import replace

import torch

from shred_train.model.shred import Model
from shred_train.model.windows import Kind, Windows
from shred_train.summary import HorizonErrors

STRETCH = 64  # rows with one pattern of failure, and so the longest run on the forecaster's own output
ASTRAY = 3.0  # standard deviations. A forecast this wrong no longer says what the label should be


def with_gaps(model: Model, windows: Windows) -> Windows:
    """The same windows, in stretches that lose readings at random, and some sensors for good."""
    ends, sensors = windows.ends, windows.rows.shape[1]
    position = windows.steps[ends].cpu() % STRETCH
    stretch = (position == 0).cumsum(0) - 1

    def for_each_stretch(values: int) -> torch.Tensor:
        return torch.rand(int(stretch[-1]) + 1, values)[stretch]

    dropped = torch.rand(len(ends), sensors) < 0.7 * for_each_stretch(1)
    failing = for_each_stretch(sensors) < 3 * for_each_stretch(1) - 1.5  # none, some or all
    failed = failing & (position[:, None] >= STRETCH * for_each_stretch(1))
    missing = torch.zeros_like(windows.rows, dtype=torch.bool)
    missing[ends] = (dropped | failed).to(missing.device) & (windows.steps[ends, None] > 0)

    filled = model.fill(windows, missing, (ends[position == turn] for turn in position.unique()))
    near = (filled.rows[ends] - filled.readings[ends]).abs().amax(dim=1) < ASTRAY
    return replace(filled, kinds=torch.full_like(filled.kinds, Kind.FILLED), ends=ends[near])


def horizon_errors(model: Model, windows: Windows) -> HorizonErrors:
    """The error of each step after all sensors fail, in spreads: of the forecast, and of the last value."""
    lost_at = min(int(windows.steps.max()) + 1, STRETCH) // 2
    position = windows.steps % STRETCH
    missing = ((windows.steps >= 0) & (position >= lost_at))[:, None].expand_as(windows.rows)
    turns = [windows.ends[position[windows.ends] == turn] for turn in range(lost_at, 2 * lost_at)]
    filled = model.fill(windows, missing, turns)
    spread = windows.readings[windows.ends].std(dim=0).clamp(min=1e-12)

    def error(estimate: torch.Tensor, ends: torch.Tensor) -> float:
        return float(((estimate - windows.readings[ends]) / spread).square().mean().sqrt())

    horizons = [(horizon, ends) for horizon, ends in enumerate(turns, 1) if len(ends)]
    return {
        "forecast": [error(filled.rows[ends], ends) for _, ends in horizons],
        "hold": [error(windows.readings[ends - horizon], ends) for horizon, ends in horizons],
    }
