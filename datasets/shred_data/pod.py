"""Proper orthogonal decomposition in one pass, holding only a few hundred snapshots at a time."""

from dataclasses import dataclass

import numpy as np

from shred_common.arrays import Float32, Float64
from shred_data.episode import Snapshots

BATCH = 200  # snapshots between updates
MAX_MODES = 400  # kept between updates, unless a higher rank is asked for
NEGLIGIBLE = 1e-9  # the share of energy that an update may drop
ROUNDING = 1e-13


@dataclass(frozen=True)
class Pod:
    """Uncentred, as in the paper: a snapshot is about `coefficients @ modes`."""

    modes: Float32  # (rank, size), orthonormal rows
    singular_values: Float64  # more than `rank` of them, for the spectrum


class PodFit:
    """An incremental SVD. The sketch ΣVᵀ stands for all snapshots so far: it has their covariance."""

    def __init__(self, size: int, rank: int | None = None) -> None:
        self._rank = rank
        self._most = max(MAX_MODES, 2 * (rank or 0))
        self._sketch = np.zeros((0, size))
        self._pending: list[Snapshots] = []
        self._count, self._sum, self._energy = 0, np.zeros(size), 0.0

    def add(self, snapshots: Snapshots) -> None:
        for start in range(0, len(snapshots), BATCH):
            self._pending.append(snapshots[start : start + BATCH])
            if sum(map(len, self._pending)) >= BATCH:
                self._update()

    def finish(self, energy: float) -> Pod:
        """The rank asked for, or else the fewest modes that lose no more than 1 − `energy`."""
        self._update()
        values = np.linalg.norm(self._sketch, axis=1)
        if not values.size:  # every snapshot was zero, so any direction will do
            return Pod(np.eye(1, self._sketch.shape[1], dtype=np.float32), np.zeros(1))
        rank = self._rank or max(1, _count_above(values**2, self._spare(1 - energy)))
        modes = self._sketch[:rank] / values[:rank, None]
        signs = np.sign(modes[np.arange(len(modes)), np.abs(modes).argmax(axis=1)])
        return Pod((modes * signs[:, None]).astype(np.float32), values)

    def _update(self) -> None:
        stacked = np.concatenate([self._sketch, *self._pending], dtype=np.float64)
        fresh, self._pending = stacked[len(self._sketch) :], []
        self._count += len(fresh)
        self._sum += fresh.sum(axis=0)
        self._energy += float(np.vdot(fresh, fresh))
        energies, vectors = np.linalg.eigh(stacked @ stacked.T)
        kept = min(_count_above(energies[::-1], self._spare(NEGLIGIBLE)), self._most)
        self._sketch = vectors[:, ::-1][:, :kept].T @ stacked

    def _spare(self, share: float) -> float:
        """A share of the energy about the mean, so that a large steady part cannot hide the rest."""
        fluctuation = self._energy - float(self._sum @ self._sum) / max(self._count, 1)
        return max(share * fluctuation, ROUNDING * self._energy)


def _count_above(energies: Float64, spare: float) -> int:
    """How many of these falling energies must stay, for the rest to sum to no more than `spare`."""
    return int(np.sum(np.cumsum(energies[::-1]) > spare))


class FieldPod:
    """POD of a field whose components are interleaved, with modes of its own for each, as in the paper."""

    def __init__(self, size: int, components: int, rank: int | None) -> None:
        self._fits = [PodFit(size // components, rank) for _ in range(components)]

    def add(self, snapshots: Snapshots) -> None:
        for index, fit in enumerate(self._fits):
            fit.add(snapshots[:, index :: len(self._fits)])

    def finish(self, energy: float) -> Pod:
        pods = [fit.finish(energy) for fit in self._fits]
        units = np.eye(len(pods), dtype=np.float32)
        modes = np.concatenate([np.kron(pod.modes, unit) for pod, unit in zip(pods, units, strict=True)])
        values = np.sort(np.concatenate([pod.singular_values for pod in pods]))[::-1]
        return Pod(modes.astype(np.float32), values)
