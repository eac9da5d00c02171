"""The incremental POD agrees with a full SVD, and chooses its rank by energy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from shred_data.pod import BATCH, FieldPod, PodFit


def snapshots(count=5 * BATCH + 7, size=300):
    rng = np.random.default_rng(0)
    coefficients = rng.normal(size=(count, 40)) * 0.6 ** np.arange(40)
    modes, _ = np.linalg.qr(rng.normal(size=(size, 40)))
    return coefficients @ modes.T


def fitted(fit, data, energy=0.9999):
    for part in np.array_split(data, 9):
        fit.add(part)
    return fit.finish(energy)


def test_one_pass_gives_the_modes_of_a_full_svd():
    _, values, modes = np.linalg.svd(snapshots(), full_matrices=False)

    pod = fitted(PodFit(300, rank=8), snapshots())

    assert_allclose(pod.singular_values[:8], values[:8], rtol=1e-5)
    assert_allclose(np.abs(pod.modes @ modes[:8].T), np.eye(8), atol=1e-4)


@pytest.mark.parametrize("steady", [0.0, 300.0])
def test_the_rank_is_the_least_that_holds_the_fluctuations_even_beside_a_large_mean(steady):
    data = snapshots() + steady
    modes = fitted(PodFit(300), data).modes.astype(np.float64)

    def lost(rank):
        basis = np.linalg.qr(modes[:rank].T)[0]
        return np.sum((data - data @ basis @ basis.T) ** 2) / np.sum((data - data.mean(axis=0)) ** 2)

    assert lost(len(modes)) <= 1e-4 < lost(len(modes) - 1)


def test_each_component_can_have_modes_of_its_own():
    modes = fitted(FieldPod(300, components=2, rank=3), snapshots()).modes

    assert_allclose(modes @ modes.T, np.eye(6), atol=1e-6)
    assert not modes[:3, 1::2].any()
    assert not modes[3:, 0::2].any()


def test_a_field_that_is_always_zero_still_gets_a_mode():
    assert fitted(FieldPod(20, components=1, rank=None), np.zeros((30, 20))).modes.shape == (1, 20)
