"""Meshes cover their domain with well-shaped triangles of the size asked for."""

import numpy as np
import pytest

from shred_sim.numerics.meshing import Circle, graded, mirror_images, perforated_rectangle

HOLES = [Circle(-0.5, 0.0, 0.15), Circle(0.3, 0.4, 0.15), Circle(0.3, -0.4, 0.15)]
SIZE = graded(HOLES, near=0.04, far=0.2)


def make(mirrored):
    return perforated_rectangle((-1, 2), (-1, 1), HOLES, SIZE, mirrored)


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "mirrored"])
def mesh(request):
    return make(request.param)


def sides(mesh):
    """(triangles, 3, 2)"""
    corners = mesh.p.T[mesh.t.T]
    return np.roll(corners, 1, axis=1) - corners


def test_the_triangles_cover_the_rectangle_less_the_holes(mesh):
    a, b = sides(mesh)[:, :2].transpose(1, 2, 0)
    counts = [len(mesh.boundaries[f"hole_{index}"]) for index in range(3)]
    polygons = sum(count / 2 * 0.15**2 * np.sin(2 * np.pi / count) for count in counts)

    assert np.abs(a[0] * b[1] - a[1] * b[0]).sum() / 2 == pytest.approx(6 - polygons, rel=1e-6)


def test_every_boundary_edge_has_one_name(mesh):
    assert sorted(np.concatenate(list(mesh.boundaries.values()))) == sorted(mesh.boundary_facets())


def test_no_triangle_is_a_sliver(mesh):
    units = sides(mesh) / np.linalg.norm(sides(mesh), axis=2, keepdims=True)
    angles = np.degrees(np.arccos(-(units * np.roll(units, 1, axis=1)).sum(axis=2)))

    assert 20 < angles.min() < angles.max() < 125


def test_edges_have_the_size_asked_for(mesh):
    first, last = mesh.p.T[mesh.facets]
    shares = np.linalg.norm(last - first, axis=1) / SIZE((first + last) / 2)

    assert shares.mean() == pytest.approx(1, abs=0.1)
    assert 0.5 < shares.min() < shares.max() < 1.7


def test_the_same_arguments_give_the_same_mesh():
    one, other = make(False), make(False)

    assert np.array_equal(one.p, other.p)
    assert np.array_equal(one.t, other.t)


def test_a_mirrored_mesh_is_its_own_image():
    mesh = make(True)
    images = mirror_images(mesh.p.T, 0.0)

    assert set(map(frozenset, images[mesh.t.T])) == set(map(frozenset, mesh.t.T))


def test_a_plain_mesh_has_no_images():
    with pytest.raises(ValueError, match="not symmetric"):
        mirror_images(make(False).p.T, 0.0)
