"""Graded triangle meshes of a rectangle with circular holes, from SciPy's Delaunay triangulation.

Points are spaced along the boundaries, packed inside from the finest parts outwards, and then smoothed.
Nothing is random, so the same arguments give the same mesh.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import Delaunay, KDTree
from skfem import MeshTri

from shred_sim.plant import Vector

Size = Callable[[Vector], Vector]  # positions (n, 2) -> the length that edges should have there (n,)
SPACING = 0.85  # the least distance between packed points, in sizes. It makes the mean edge about one size
SMOOTHING_ROUNDS = 12


@dataclass(frozen=True)
class Circle:
    """A circle in the plane, such as a hole in a mesh."""

    x: float
    y: float
    radius: float

    def distance(self, positions: Vector) -> Vector:
        """Return the signed distance of each position (n, 2) from the rim, negative inside."""
        return np.asarray(np.hypot(positions[:, 0] - self.x, positions[:, 1] - self.y) - self.radius)

    def at(self, angles: Vector) -> Vector:
        """Return the points (n, 2) on the rim at these angles, in radians."""
        return np.asarray(np.column_stack([np.cos(angles), np.sin(angles)]) * self.radius + (self.x, self.y))


def graded(holes: Sequence[Circle], near: float, far: float, growth: float = 0.3) -> Size:
    """Return a size function: `near` on the holes, plus `growth` times the distance, up to `far`."""
    return lambda positions: np.minimum(far, near + growth * np.abs(_clearance(holes, positions)))


def perforated_rectangle(
    x: tuple[float, float],
    y: tuple[float, float],
    holes: Sequence[Circle],
    size: Size,
    mirrored: bool = False,
) -> Any:
    """Mesh the rectangle x × y less the holes, as a scikit-fem mesh.

    Its boundaries are named "left", "right", "bottom", "top", "hole_0", "hole_1" and so on. A hole has a
    vertex at each quarter turn. If `mirrored`, the lower half is the image of the upper, so the holes must
    lie symmetrically about the horizontal midline.
    """
    floor = (y[0] + y[1]) / 2 if mirrored else y[0]
    outline = _outline(x, (floor, y[1]), holes, size)
    points = np.vstack([outline, _pack(x, (floor, y[1]), holes, size, outline)])
    for _ in range(SMOOTHING_ROUNDS):
        points[len(outline) :] = _centres(points, _triangulate(points, holes), size)[len(outline) :]
    triangles = _triangulate(points, holes)
    if mirrored:
        points, triangles = _with_image(points, triangles, floor)
    mesh = MeshTri(np.ascontiguousarray(points.T), np.ascontiguousarray(triangles.T))
    return mesh.with_boundaries(_boundaries(mesh, x, y, holes))


def mirror_images(positions: Vector, midline: float) -> Any:
    """Return, for each position in a mirrored mesh, the index of its image in y = `midline`."""
    gaps, images = KDTree(positions).query(positions * (1, -1) + (0, 2 * midline))
    if gaps.max() > 1e-9:
        raise ValueError(f"These positions are not symmetric about y = {midline}.")
    return images


def _clearance(holes: Sequence[Circle], positions: Vector) -> Vector:
    return np.asarray(np.min([hole.distance(positions) for hole in holes], axis=0))


def _outline(x: tuple[float, float], y: tuple[float, float], holes: Sequence[Circle], size: Size) -> Vector:
    """Points on the sides and the rims. The floor may cut holes through their centres."""
    cuts = sorted(h.x + side * h.radius for h in holes if np.isclose(h.y, y[0]) for side in (-1, 1))
    stops = [(along, y[0]) for along in (x[0], *cuts, x[1])]
    sides = [*zip(stops[::2], stops[1::2], strict=True), ((x[0], y[1]), (x[1], y[1]))]
    sides += [((along, y[0]), (along, y[1])) for along in x]
    fine = np.linspace(0, 1, 1001)
    curves = [np.linspace(first, last, len(fine)) for first, last in sides]
    pieces = [np.array(curve[0] + np.outer(_divide(curve, size), curve[-1] - curve[0])) for curve in curves]
    for hole in holes:
        for quarter in range(4):
            shares = _divide(hole.at((quarter + fine) * np.pi / 2), size)
            pieces.append(hole.at((quarter + shares) * np.pi / 2))
    points = np.vstack(pieces)
    points = np.delete(points, KDTree(points).query_pairs(1e-9, output_type="ndarray")[:, 1], axis=0)
    return np.asarray(points[points[:, 1] > y[0] - 1e-9])


def _divide(curve: Vector, size: Size) -> Vector:
    """Where to cut a finely sampled curve into edges, as shares of its length from 0 to 1."""
    lengths = np.linalg.norm(np.diff(curve, axis=0), axis=1) / size((curve[1:] + curve[:-1]) / 2)
    edges = np.concatenate([[0], np.cumsum(lengths)])
    cuts = np.linspace(0, edges[-1], max(2, round(edges[-1])) + 1)
    return np.asarray(np.interp(cuts, edges, np.linspace(0, 1, len(curve))))


def _pack(
    x: tuple[float, float], y: tuple[float, float], holes: Sequence[Circle], size: Size, outline: Vector
) -> Vector:
    """Choose interior points greedily, finest first, skipping any too near a point already chosen."""
    positions = _candidates(x, y, size)
    margins = [_clearance(holes, positions), *(positions - (x[0], y[0])).T, *((x[1], y[1]) - positions).T]
    positions = positions[np.min(margins, axis=0) > 0.6 * size(positions)]
    positions = np.vstack([outline, positions[np.argsort(size(positions).round(9), kind="stable")]])
    tree, reach = KDTree(positions), SPACING * size(positions)
    free, taken = np.ones(len(positions), bool), []
    for index, position in enumerate(positions):
        if index < len(outline) or free[index]:
            free[tree.query_ball_point(position, reach[index])] = False
            taken.append(index)
    return np.asarray(positions[taken[len(outline) :]])


def _candidates(x: tuple[float, float], y: tuple[float, float], size: Size) -> Vector:
    """The centres of a quadtree's cells, each under a quarter of the size there."""
    width = max(x[1] - x[0], y[1] - y[0])
    cells, leaves = np.array([[x[0] + width / 2, y[0] + width / 2]]), []
    while len(cells):
        small = width < size(cells) / 4
        leaves.append(cells[small])
        width /= 2
        quadrants = width / 2 * np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])
        cells = (cells[~small, None] + quadrants).reshape(-1, 2)
        cells = cells[(cells - width / 2 < (x[1], y[1])).all(axis=1)]
    return np.vstack(leaves)


def _triangulate(points: Vector, holes: Sequence[Circle]) -> Any:
    """Triangulate, and drop the triangles that fill a hole, which have every corner on its rim."""
    triangles = Delaunay(points).simplices
    filling = [(hole.distance(points) < 1e-9)[triangles].all(axis=1) for hole in holes]
    return triangles[~np.any(filling, axis=0)]


def _centres(points: Vector, triangles: Any, size: Size) -> Vector:
    """For each point, the centre of the triangles round it, where one that is too large weighs more."""
    a, b, c = points[triangles.T]
    centroids = (a + b + c) / 3
    weights = np.abs((b - a)[:, 0] * (c - a)[:, 1] - (b - a)[:, 1] * (c - a)[:, 0]) / size(centroids) ** 2
    total, *moments = (np.bincount(triangles.ravel(), np.repeat(weights * f, 3)) for f in (1, *centroids.T))
    return np.asarray(np.column_stack(moments) / total[:, None])


def _with_image(points: Vector, triangles: Any, midline: float) -> tuple[Vector, Any]:
    above = points[:, 1] > midline + 1e-9
    images = np.where(above, len(points) + np.cumsum(above) - 1, np.arange(len(points)))
    below = points[above] * (1, -1) + (0, 2 * midline)
    return np.vstack([points, below]), np.vstack([triangles, images[triangles]])


def _boundaries(
    mesh: Any, x: tuple[float, float], y: tuple[float, float], holes: Sequence[Circle]
) -> dict[str, Any]:
    facets, (across, up) = mesh.boundary_facets(), mesh.p
    gaps = {"left": across - x[0], "right": across - x[1], "bottom": up - y[0], "top": up - y[1]}
    gaps |= {f"hole_{index}": hole.distance(mesh.p.T) for index, hole in enumerate(holes)}
    return {name: facets[(abs(gap) < 1e-9)[mesh.facets[:, facets]].all(axis=0)] for name, gap in gaps.items()}
