"""The HTML report's pictures of spatial fields, and of true and predicted outputs side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.interpolate import LinearNDInterpolator

from shred_edge.closed_loop.evaluator import ScoredEpisode
from shred_edge.report.axes import PlainTicks, new_axes, with_legend, wrapped
from shred_runtime.bundle.manifest import Output
from shred_sim.plant import Vector

MAX_PANELS = 4  # for an output of several values, of which only the first are plotted
SNAPSHOT_MOMENTS = ("early", "halfway")  # when training took its two example snapshots of a field
PICTURE_WIDTH_INCHES = 3.3  # three fit across the page


def fields_by_driver(episode: ScoredEpisode, points: Mapping[str, Vector]) -> list[Figure]:
    """Draw each planar field halfway through the episode, under no control, the expert and the policy.

    `points` gives each field's coordinates.
    """
    outcomes = {"uncontrolled": episode.uncontrolled, "expert": episode.expert, "policy": episode.policy}
    figures = []
    for name in reversed(list(points)):
        if all(_is_drawable(outcome.snapshot.get(name), points[name]) for outcome in outcomes.values()):
            fields = {f"{name}, {driver}": outcome.snapshot[name] for driver, outcome in outcomes.items()}
            figures += _pictures(name, points[name], fields)
    return figures


def true_and_predicted(
    output: Output, example: Vector, points: Vector | None, period_s: float
) -> list[Figure]:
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


def _compare_pictures(name: str, points: Vector, true: Vector, predicted: Vector) -> list[Figure]:
    figures = []
    for moment, true_field, predicted_field in zip(SNAPSHOT_MOMENTS, true, predicted, strict=False):
        both = {f"{name}, true ({moment})": true_field, f"{name}, predicted ({moment})": predicted_field}
        figures += _pictures(name, points, both)
        figures += _pictures("error", points, {f"predicted − true ({moment})": predicted_field - true_field})
    return figures


def _compare_lines(
    x: Vector, xlabel: str, titles: Sequence[str], true: Vector, predicted: Vector
) -> list[Figure]:
    figures = []
    for title, true_line, predicted_line in zip(titles[:MAX_PANELS], true, predicted, strict=False):
        axes = new_axes(title, xlabel=xlabel)
        axes.plot(x, true_line, "k--", label="true")
        axes.plot(x, predicted_line, label="predicted", alpha=0.8)
        figures.append(with_legend(axes))
    return figures


def _is_drawable(values: Vector | None, points: Vector) -> bool:
    """Whether `values` holds one scalar or one 2-D vector for each point, and the points span a plane."""
    planar = points.ndim == 2 and points.shape[1] == 2 and np.linalg.matrix_rank(points - points[0]) == 2
    return bool(planar) and values is not None and len(values) in (len(points), 2 * len(points))


def _pictures(quantity: str, points: Vector, fields: Mapping[str, Vector]) -> list[Figure]:
    """Draw each field, on a shared colour scale. A vector shows as magnitude and streamlines."""
    points = points.astype(np.float64)
    x, y = (np.linspace(axis.min(), axis.max(), 120) for axis in points.T)
    nodal = np.stack([values.reshape(len(points), -1) for values in fields.values()], axis=1)
    grids = np.moveaxis(LinearNDInterpolator(points, nodal)(*np.meshgrid(x, y)), 2, 0)
    vector = nodal.shape[2] == 2
    shades = np.linalg.norm(grids, axis=3) if vector else grids[..., 0]
    low, high = np.nanmin(shades), np.nanmax(shades)
    height = 1.1 + PICTURE_WIDTH_INCHES * min(float(np.ptp(y) / np.ptp(x)), 1.0)
    label = wrapped(f"Magnitude of {quantity}" if vector else f"Value of {quantity}", 32)
    figures = []
    for title, grid, shade in zip(fields, grids, shades, strict=True):
        axes = new_axes(title, (PICTURE_WIDTH_INCHES, height))
        image = axes.pcolormesh(x, y, shade, vmin=low, vmax=high, cmap="viridis", shading="gouraud")
        if vector and np.nanmax(shade) > 0.1 * high:
            axes.streamplot(
                x, y, *np.moveaxis(grid, 2, 0), color="white", linewidth=0.5, density=0.6, arrowsize=0.6
            )
        axes.set(aspect="equal", xticks=[], yticks=[], xlim=x[[0, -1]], ylim=y[[0, -1]])
        axes.figure.colorbar(image, location="bottom", label=label, ticks=MaxNLocator(4), format=PlainTicks())
        figures.append(axes.figure)
    return figures
