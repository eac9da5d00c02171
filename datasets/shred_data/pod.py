"""Proper orthogonal decomposition (POD): a few orthonormal modes that span a field's snapshots.

The policy predicts a coefficient for each mode, in place of thousands of values. The modes are fitted in one
pass, holding only a few hundred snapshots at a time.
"""

from dataclasses import dataclass

import numpy as np

from shred_common.arrays import Float32, Float64
from shred_data.episode import Snapshots

BATCH = 200  # snapshots between updates
MAX_MODES = 400  # kept between updates, unless a higher rank is asked for
NEGLIGIBLE = 1e-9  # the share of energy that an update may drop
ROUNDING = 1e-13  # the share of the total energy below which a mode is rounding error


@dataclass(frozen=True)
class Pod:
    """A POD basis. As in the SHRED paper it is not centred: a snapshot is about `coefficients @ modes`."""

    modes: Float32  # (rank, size), orthonormal rows
    singular_values: Float64  # more than `rank` of them, for the spectrum


class PodFit:
    """Fits a POD basis by incremental SVD. Call `add` for each episode, and then `finish`.

    The sketch ΣVᵀ stands for all snapshots so far, because it has their covariance.

    Args:
        size: The values in one snapshot.
        rank: The modes to keep, or None to choose by energy.
    """

    def __init__(self, size: int, rank: int | None = None) -> None:
        self._rank = rank
        self._max_modes = max(MAX_MODES, 2 * (rank or 0))
        self._sketch = np.zeros((0, size))
        self._pending: list[Snapshots] = []
        self._count, self._sum, self._energy = 0, np.zeros(size), 0.0

    def add(self, snapshots: Snapshots) -> None:
        """Add snapshots, (steps, size)."""
        for start in range(0, len(snapshots), BATCH):
            self._pending.append(snapshots[start : start + BATCH])
            if sum(map(len, self._pending)) >= BATCH:
                self._update()

    def finish(self, energy: float) -> Pod:
        """Return the basis, with `rank` modes or else the fewest that keep the share `energy`."""
        self._update()
        values = np.linalg.norm(self._sketch, axis=1)
        if not values.size:  # every snapshot was zero, so any direction will do
            return Pod(np.eye(1, self._sketch.shape[1], dtype=np.float32), np.zeros(1))
        rank = self._rank or max(1, _count_above(values**2, self._droppable_energy(1 - energy)))
        modes = self._sketch[:rank] / values[:rank, None]
        signs = np.sign(modes[np.arange(len(modes)), np.abs(modes).argmax(axis=1)])
        return Pod((modes * signs[:, None]).astype(np.float32), values)

    def _update(self) -> None:
        """Merge the pending snapshots into the sketch, by the method of snapshots."""
        stacked = np.concatenate([self._sketch, *self._pending], dtype=np.float64)
        batch, self._pending = stacked[len(self._sketch) :], []
        self._count += len(batch)
        self._sum += batch.sum(axis=0)
        self._energy += float(np.vdot(batch, batch))
        energies, vectors = np.linalg.eigh(stacked @ stacked.T)
        kept = min(_count_above(energies[::-1], self._droppable_energy(NEGLIGIBLE)), self._max_modes)
        self._sketch = vectors[:, ::-1][:, :kept].T @ stacked

    def _droppable_energy(self, share: float) -> float:
        """A share of the energy about the mean, so that a large steady part cannot hide the rest."""
        fluctuation = self._energy - float(self._sum @ self._sum) / max(self._count, 1)
        return max(share * fluctuation, ROUNDING * self._energy)


def _count_above(energies: Float64, droppable: float) -> int:
    """How many of these descending energies to keep, for the rest to sum to at most `droppable`."""
    return int(np.sum(np.cumsum(energies[::-1]) > droppable))


class FieldPod:
    """Fits a POD basis to a vector field, with separate modes for each component as in the SHRED paper.

    Components are interleaved (x₀, y₀, x₁, y₁, ...), and `rank` counts the modes of each. Used like `PodFit`.
    """

    def __init__(self, size: int, components: int, rank: int | None) -> None:
        self._fits = [PodFit(size // components, rank) for _ in range(components)]

    def add(self, snapshots: Snapshots) -> None:
        for index, fit in enumerate(self._fits):
            fit.add(snapshots[:, index :: len(self._fits)])

    def finish(self, energy: float) -> Pod:
        pods = [fit.finish(energy) for fit in self._fits]
        selectors = np.eye(len(pods), dtype=np.float32)
        modes = np.concatenate(
            [np.kron(pod.modes, selector) for pod, selector in zip(pods, selectors, strict=True)]
        )
        values = np.sort(np.concatenate([pod.singular_values for pod in pods]))[::-1]
        return Pod(modes.astype(np.float32), values)
