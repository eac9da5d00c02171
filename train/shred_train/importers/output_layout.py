"""Which of a network's outputs stand for which field. A checkpoint does not say, so the data must."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from shred_common.arrays import Float64
from shred_data.episode import Episode
from shred_train.importers.pod_basis import Basis, spread

MAX_MODES = 400  # of one component, where the rank is not given
SAMPLE_ROWS, SAMPLE_POINTS = 800, 1500  # enough to tell one mode from another


class Block(NamedTuple):
    name: str
    rank: int  # 0: not yet known
    components: int  # each with modes of its own. 0: the outputs are the values


Layout = tuple[Block, ...]


def candidates(
    orders: Sequence[Sequence[str]],
    forms: Mapping[str, Sequence[Block]],
    sizes: Mapping[str, int],
    width: int,
) -> Iterator[Layout]:
    """Every way to fill `width` outputs with the fields in one of these orders. Two ranks may be open."""

    def allowed(block: Block, rank: int) -> bool:
        each, left = divmod(rank, block.components)
        return not left and 0 < each <= MAX_MODES and rank <= sizes[block.name]

    for blocks in (blocks for order in orders for blocks in product(*(forms[name] for name in order))):
        rest, unknown = width - sum(block.rank for block in blocks), [b for b in blocks if not b.rank]
        shares: dict[int, Sequence[tuple[int, ...]]] = {
            0: [()] * (not rest),
            1: [(rest,)],
            2: [(n, rest - n) for n in range(min(rest, 3 * MAX_MODES))],
        }
        for ranks in shares.get(len(unknown), []):
            if all(map(allowed, unknown, ranks)):
                found = dict(zip(unknown, ranks, strict=True))
                yield tuple(block._replace(rank=found.get(block, block.rank)) for block in blocks)


class Likeness:
    """How closely the network's outputs follow a layout's coefficients, whatever their signs and scales."""

    def __init__(self, episodes: Sequence[Episode], saved: Mapping[str, Basis], standardise: bool) -> None:
        self._episodes, self._saved, self._standardise = episodes, saved, standardise
        self._starts = np.cumsum([0, *(len(episode.readings) for episode in episodes)])
        self._rows = np.sort(np.random.default_rng(0).permutation(self._starts[-1])[:SAMPLE_ROWS])
        self._samples: dict[str, Float64] = {}
        self._series: dict[tuple[str, int], list[Float64]] = {}

    def best(self, layouts: Sequence[Layout], outputs: Float64) -> Layout:
        """outputs: the network's, (rows of all the episodes, width)."""
        outputs = _unit(outputs[self._rows])

        def score(layout: Layout) -> float:
            total, start = 0.0, 0
            for block in layout:
                components = self._coefficients(block)
                for series in components:
                    ours = series[:, : block.rank // len(components)]
                    theirs = outputs[:, start : start + ours.shape[1]]
                    total += float(np.square(np.einsum("ij,ij->j", ours, theirs)).sum())
                    start += block.rank // len(components)
            return total

        return layouts[0] if len(layouts) == 1 else max(layouts, key=score)

    def _coefficients(self, block: Block) -> list[Float64]:
        name, _, components = block
        if (name, components) not in self._series:
            values = self._sample(name)
            if name in self._saved or not components:
                parts = [self._saved.get(name, Basis()).encode(values)]
            else:
                parts = [self._in_time(values[:, index::components]) for index in range(components)]
            self._series[name, components] = list(map(_unit, parts))
        return self._series[name, components]

    def _in_time(self, values: Float64) -> Float64:
        """The coefficient of each POD mode, but for its scale."""
        values = values[:, np.random.default_rng(0).permutation(values.shape[1])[:SAMPLE_POINTS]]
        vectors, singular, _ = np.linalg.svd(
            _unit(values) if self._standardise else values, full_matrices=False
        )
        return np.asarray(vectors[:, singular > 1e-6 * singular[0]])

    def _sample(self, name: str) -> Float64:
        if name not in self._samples:
            parts = np.split(self._rows, np.searchsorted(self._rows, self._starts[1:-1]))
            places = zip(self._episodes, parts, self._starts, strict=False)
            rows = [episode.fields[name].load()[rows - start] for episode, rows, start in places if len(rows)]
            self._samples[name] = np.concatenate(rows, dtype=np.float64)
        return self._samples[name]


def _unit(columns: Float64) -> Float64:
    centred = columns - columns.mean(axis=0)
    return np.asarray(centred / spread(np.linalg.norm(centred, axis=0)))
