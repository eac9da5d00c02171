"""The HTML report's pictures of spatial fields, and of true and predicted outputs side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import LinearNDInterpolator

from shred_edge.closed_loop.evaluator import ScoredEpisode
from shred_runtime.bundle.manifest import Output
from shred_sim.plant import Vector

MAX_PANELS = 4  # for an output of several values, of which only the first are plotted
SNAPSHOT_MOMENTS = ("early", "halfway")  # when training took its two example snapshots of a field


def fields_by_driver(episode: ScoredEpisode, points: Mapping[str, Vector]) -> Figure | None:
    """Draw each field halfway through the episode, under no control, the expert and the policy.

    `points` gives each field's coordinates. Returns None if no field can be drawn.
    """
    outcomes = {"uncontrolled": episode.uncontrolled, "expert": episode.expert, "policy": episode.policy}
    names = [
        name
        for name in reversed(list(points))
        if all(_is_drawable(outcome.snapshot.get(name), points[name]) for outcome in outcomes.values())
    ]
    if not names:
        return None
    figure = Figure(figsize=(9.5, 1.9 * len(names)))
    for name, panels in zip(names, figure.subplots(len(names), 3, squeeze=False), strict=True):
        _draw_fields(
            panels, points[name], {f"{name}, {key}": o.snapshot[name] for key, o in outcomes.items()}
        )
    return figure


def true_and_predicted(output: Output, example: Vector, points: Vector | None, period_s: float) -> Figure:
    """Compare an output with the demonstration, as pictures if it is a planar field, and else as lines.

    `example` is (2, rows, size): true, then predicted. The rows of a compressed output are two snapshots, and
    those of any other are consecutive steps.
    """
    (true, predicted), name = example, output.name
    if not output.compressed:
        titles = [f"{name}[{index}]" for index in range(output.size)] if output.size > 1 else [name]
        return _compare_lines(period_s * np.arange(len(true)), "Time (s)", titles, true.T, predicted.T)
    if points is not None and _is_drawable(true[0], points):
        return _compare_pictures(name, points, true, predicted)
    titles = [f"{name}, {moment}" for moment in SNAPSHOT_MOMENTS]
    return _compare_lines(np.arange(output.size, dtype=float), "Index", titles, true, predicted)


def _compare_pictures(name: str, points: Vector, true: Vector, predicted: Vector) -> Figure:
    figure = Figure(figsize=(9.5, 1.9 * len(true)))
    for row, panels in enumerate(figure.subplots(len(true), 3, squeeze=False)):
        fields = {
            f"{name}, true ({SNAPSHOT_MOMENTS[row]})": true[row],
            "predicted": predicted[row],
            "difference": predicted[row] - true[row],
        }
        _draw_fields(panels, points, fields)
    return figure


def _compare_lines(x: Vector, xlabel: str, titles: Sequence[str], true: Vector, predicted: Vector) -> Figure:
    figure = Figure(figsize=(9.5, 2.6))
    panels = figure.subplots(1, min(len(titles), MAX_PANELS), squeeze=False)[0]
    for axes, title, true_line, predicted_line in zip(panels, titles, true, predicted, strict=False):
        axes.plot(x, true_line, "k--", label="true")
        axes.plot(x, predicted_line, label="predicted", alpha=0.8)
        axes.set(title=title, xlabel=xlabel)
    panels[0].legend()
    return figure


def _is_drawable(values: Vector | None, points: Vector) -> bool:
    """Whether `values` holds one scalar or one 2-D vector for each point, and the points span a plane."""
    planar = points.ndim == 2 and points.shape[1] == 2 and np.linalg.matrix_rank(points - points[0]) == 2
    return bool(planar) and values is not None and len(values) in (len(points), 2 * len(points))


def _draw_fields(panels: Sequence[Any], points: Vector, fields: Mapping[str, Vector]) -> None:
    """Draw one field on each panel, on a shared colour scale. A vector shows as magnitude and streamlines."""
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
