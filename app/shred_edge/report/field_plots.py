"""Pictures of fields, and of true and predicted outputs side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import LinearNDInterpolator

from shred_edge.closed_loop.evaluator import ScoredEpisode
from shred_runtime.bundle.manifest import Output
from shred_sim.plant import Vector

MAX_CHANNELS = 4


def controlled(trial: ScoredEpisode, points: Mapping[str, Vector]) -> Figure | None:
    """Each field that has a picture, under no control, under the expert and under the policy."""
    outcomes = {"uncontrolled": trial.uncontrolled, "expert": trial.expert, "policy": trial.policy}
    names = [
        name
        for name in reversed(list(points))
        if all(_drawable(outcome.snapshot.get(name), points[name]) for outcome in outcomes.values())
    ]
    if not names:
        return None
    figure = Figure(figsize=(9.5, 1.9 * len(names)))
    for name, panels in zip(names, figure.subplots(len(names), 3, squeeze=False), strict=True):
        _draw(panels, points[name], {f"{name}, {key}": o.snapshot[name] for key, o in outcomes.items()})
    return figure


def compared(output: Output, example: Vector, points: Vector | None, period_s: float) -> Figure:
    """example: (true or predicted, rows, size)."""
    (true, predicted), name = example, output.name
    if output.compressed and points is not None and _drawable(true[0], points):
        figure = Figure(figsize=(9.5, 1.9 * len(true)))
        for row, panels in enumerate(figure.subplots(len(true), 3, squeeze=False)):
            titles = f"{name}, true ({('early', 'halfway')[row]})", "predicted", "difference"
            fields = true[row], predicted[row], predicted[row] - true[row]
            _draw(panels, points, dict(zip(titles, fields, strict=True)))
        return figure
    if output.compressed:
        x, xlabel, titles_ = np.arange(output.size) * 1.0, "Index", [f"{name}, early", f"{name}, halfway"]
    else:
        x, xlabel, true, predicted = period_s * np.arange(len(true)), "Time (s)", true.T, predicted.T
        titles_ = [f"{name}[{index}]" for index in range(output.size)] if output.size > 1 else [name]
    figure = Figure(figsize=(9.5, 2.6))
    panels = figure.subplots(1, min(len(titles_), MAX_CHANNELS), squeeze=False)[0]
    for axes, title, ours, theirs in zip(panels, titles_, predicted, true, strict=False):
        axes.plot(x, theirs, "k--", label="true")
        axes.plot(x, ours, label="predicted", alpha=0.8)
        axes.set(title=title, xlabel=xlabel)
    panels[0].legend()
    return figure


def _drawable(values: Vector | None, points: Vector) -> bool:
    """A scalar or a vector at each of some points that span a plane."""
    planar = points.ndim == 2 and points.shape[1] == 2 and np.linalg.matrix_rank(points - points[0]) == 2
    return bool(planar) and values is not None and len(values) in (len(points), 2 * len(points))


def _draw(panels: Sequence[Any], points: Vector, fields: Mapping[str, Vector]) -> None:
    """On one colour scale: a scalar's value, or a vector's magnitude under its streamlines."""
    points = points.astype(np.float64)
    x, y = (np.linspace(axis.min(), axis.max(), 120) for axis in points.T)
    nodal = np.stack([values.reshape(len(points), -1) for values in fields.values()], axis=1)
    grids = np.moveaxis(LinearNDInterpolator(points, nodal)(*np.meshgrid(x, y)), 2, 0)
    vector = nodal.shape[2] == 2
    shades = np.linalg.norm(grids, axis=3) if vector else grids[..., 0]
    low, high = np.nanmin(shades), np.nanmax(shades)
    for axes, title, grid, shade in zip(panels, fields, grids, shades, strict=True):
        image = axes.pcolormesh(x, y, shade, vmin=low, vmax=high, cmap="viridis", shading="gouraud")
        if vector and np.nanmax(shade) > 0.1 * high:
            axes.streamplot(
                x, y, *np.moveaxis(grid, 2, 0), color="white", linewidth=0.5, density=0.6, arrowsize=0.6
            )
        axes.set(title=title, aspect="equal", xticks=[], yticks=[], xlim=x[[0, -1]], ylim=y[[0, -1]])
    panels[0].figure.colorbar(image, ax=list(panels), shrink=0.8, pad=0.02)
