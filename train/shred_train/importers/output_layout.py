"""Inferring which of a network's outputs stand for which field, since a state dict does not say."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from shred_common.arrays import Float64
from shred_data.episode import Episode
from shred_train.importers.pod_basis import Basis, safe_scale

MAX_MODES = 400  # of one component, where the rank is not given
SAMPLE_ROWS, SAMPLE_POINTS = 800, 1500  # enough to tell one mode from another


class Block(NamedTuple):
    """The consecutive outputs that stand for one field."""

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
    """Yield every way to fill `width` outputs with the fields in one of these orders.

    `forms` lists the blocks that each field could be. At most two ranks in a layout may be unknown.
    """

    def allowed(block: Block, rank: int) -> bool:
        each, left = divmod(rank, block.components)
        return not left and 0 < each <= MAX_MODES and rank <= sizes[block.name]

    for blocks in (blocks for order in orders for blocks in product(*(forms[name] for name in order))):
        unknown = [block for block in blocks if not block.rank]
        rest = width - sum(block.rank for block in blocks)
        # The ways to share the remaining outputs, by how many ranks are unknown.
        shares: dict[int, Sequence[tuple[int, ...]]] = {
            0: [] if rest else [()],
            1: [(rest,)],
            2: [(n, rest - n) for n in range(min(rest, 3 * MAX_MODES))],
        }
        for ranks in shares.get(len(unknown), []):
            if all(map(allowed, unknown, ranks)):
                found = dict(zip(unknown, ranks, strict=True))
                yield tuple(block._replace(rank=found.get(block, block.rank)) for block in blocks)


class LayoutScorer:
    """Rank layouts by how well the network's outputs correlate with the coefficients that each implies.

    Correlation is used because the signs and scales of the modes are not yet known.
    """

    def __init__(self, episodes: Sequence[Episode], saved: Mapping[str, Basis], standardise: bool) -> None:
        self._episodes, self._saved, self._standardise = episodes, saved, standardise
        self._starts = np.cumsum([0, *(len(episode.readings) for episode in episodes)])
        self._rows = np.sort(np.random.default_rng(0).permutation(self._starts[-1])[:SAMPLE_ROWS])
        self._samples: dict[str, Float64] = {}
        self._series: dict[tuple[str, int], list[Float64]] = {}

    def best(self, layouts: Sequence[Layout], outputs: Float64) -> Layout:
        """Pick the layout that best explains the network's `outputs`, (rows of all the episodes, width)."""
        outputs = _normalised(outputs[self._rows])

        def score(layout: Layout) -> float:
            total, start = 0.0, 0
            for block in layout:
                components = self._coefficients(block)
                for series in components:
                    expected = series[:, : block.rank // len(components)]
                    actual = outputs[:, start : start + expected.shape[1]]
                    total += float(np.square(np.einsum("ij,ij->j", expected, actual)).sum())
                    start += block.rank // len(components)
            return total

        return layouts[0] if len(layouts) == 1 else max(layouts, key=score)

    def _coefficients(self, block: Block) -> list[Float64]:
        """Return the normalised coefficients of each of the block's components, at the sampled rows."""
        name, _, components = block
        if (name, components) not in self._series:
            values = self._sample(name)
            if name in self._saved or not components:
                parts = [self._saved.get(name, Basis()).encode(values)]
            else:
                parts = [self._pod_coefficients(values[:, index::components]) for index in range(components)]
            self._series[name, components] = list(map(_normalised, parts))
        return self._series[name, components]

    def _pod_coefficients(self, values: Float64) -> Float64:
        """Estimate the coefficient of each POD mode, up to its scale, from a sample of the points."""
        values = values[:, np.random.default_rng(0).permutation(values.shape[1])[:SAMPLE_POINTS]]
        vectors, singular, _ = np.linalg.svd(
            _normalised(values) if self._standardise else values, full_matrices=False
        )
        return np.asarray(vectors[:, singular > 1e-6 * singular[0]])

    def _sample(self, name: str) -> Float64:
        """Load a field at the sampled rows."""
        if name not in self._samples:
            parts = np.split(self._rows, np.searchsorted(self._rows, self._starts[1:-1]))
            places = zip(self._episodes, parts, self._starts, strict=False)
            rows = [episode.fields[name].load()[rows - start] for episode, rows, start in places if len(rows)]
            self._samples[name] = np.concatenate(rows, dtype=np.float64)
        return self._samples[name]


def _normalised(columns: Float64) -> Float64:
    """Centre each column and give it unit norm, so that dot products are correlations."""
    centred = columns - columns.mean(axis=0)
    return np.asarray(centred / safe_scale(np.linalg.norm(centred, axis=0)))
