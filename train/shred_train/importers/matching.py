"""Matching a saved network to its data, to recover its sensor scaling, its window and its outputs."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch

from shred_common.arrays import Float64
from shred_common.errors import InputError, suggest
from shred_data.episode import Episode
from shred_train.importers.output_layout import Block, Layout, LayoutScorer, candidates
from shred_train.importers.output_scaling import Head, aligned, match_signs, min_max, normalised_error
from shred_train.importers.pod_basis import Basis, SavedBasis, rebuild
from shred_train.importers.state_dicts import SavedNetwork
from shred_train.model.build import forward_fill
from shred_train.model.networks import Policy
from shred_train.model.shred import INFERENCE_BATCH
from shred_train.settings import Settings

PYSHRED_TRAIN_SHARE = 0.8  # the default of its train_size
PYSHRED_DELAYED = {"1.1": False, "1.0": True}  # by version: whether the window omits the current reading
DECISIVE_ERROR_RATIO = 1.5  # if the two versions' errors are closer than this, the choice is a guess

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ImportHints:
    """What the user knows of how the model was trained."""

    saved: SavedBasis
    outputs: Sequence[str] = ()  # the fields, in the network's order
    train_share: float | None = None  # it was trained on this first part of the data
    pyshred: str | None = None  # the version that trained it


@dataclass(frozen=True)
class Match:
    """What was recovered: a head for each field that the network gives, and how its inputs are prepared."""

    heads: list[Head]
    offset: Float64  # of the sensors
    scale: Float64
    version: str | None  # of PySHRED

    @property
    def delayed(self) -> bool:
        """Whether the window omits the current reading."""
        return PYSHRED_DELAYED.get(self.version or "", False)

    @property
    def error(self) -> float:
        return float(np.mean([head.error for head in self.heads]))


class Matcher:
    """Find the `Match` that best explains the data, taking whatever the hints state as known."""

    def __init__(
        self, network: SavedNetwork, episodes: Sequence[Episode], settings: Settings, hints: ImportHints
    ) -> None:
        self._network, self._settings, self._hints = network, settings, hints
        self._episodes = _training_part(
            episodes, hints.train_share or (PYSHRED_TRAIN_SHARE if network.pyshred else 1)
        )
        self._sizes = {name: field.size for name, field in episodes[0].fields.items()}
        found = {name: hints.saved.basis(name, size) for name, size in self._sizes.items()}
        self._saved = {name: basis for name, basis in found.items() if basis}
        self._scorer = LayoutScorer(self._episodes, self._saved, network.pyshred)
        self._encoded = cache(self._encode)

    def match(self) -> Match:
        """Return the best match. For PySHRED of an unknown version, try each version's window."""
        if not self._network.pyshred:
            return self._match(None)
        if version := self._hints.pyshred:
            return self._match(version)
        best, other = sorted(map(self._match, PYSHRED_DELAYED), key=lambda match: match.error)
        if other.error < DECISIVE_ERROR_RATIO * best.error:
            log.warning(
                "The data do not settle which PySHRED trained this: the error is %.1f%% as %s, and %.1f%% as "
                "%s. Taking %s. If that is wrong, commands are a step out: give --pyshred %s.",
                100 * best.error,
                best.version,
                100 * other.error,
                other.version,
                best.version,
                other.version,
            )
        return best

    def _match(self, version: str | None) -> Match:
        match = Match([], *self._scaling, version)
        outputs, start = self._outputs(match), 0
        for block in self._scorer.best(self._layouts, outputs):
            match.heads.append(self._head(block, slice(start, start + block.rank), outputs))
            start += block.rank
        return match

    @cached_property
    def _scaling(self) -> tuple[Float64, Float64]:
        """The sensors' offset and scale: from the basis file, or else as the original code derives them."""
        sensors = self._network.inputs
        if saved := self._hints.saved.range("sensors_", sensors):
            return saved
        if self._network.pyshred:
            return min_max(np.concatenate(list(map(forward_fill, self._episodes))))
        return np.zeros(sensors), np.ones(sensors)

    @torch.no_grad()
    def _outputs(self, match: Match) -> Float64:
        """Run the network on every row of the data. All the originals pad with zeros, after any scaling."""
        network, length = self._network, self._settings.window + match.delayed
        parts: list[torch.Tensor] = []
        policy = Policy(network.inputs, network.outputs, self._settings, match.delayed).eval()
        network.load_into(policy)
        for episode in self._episodes:
            rows = np.pad((forward_fill(episode) - match.offset) / match.scale, [(length - 1, 0), (0, 0)])
            windows = torch.tensor(rows, dtype=torch.float32).unfold(0, length, 1).transpose(1, 2)
            parts += map(policy, windows.split(INFERENCE_BATCH))
        return torch.cat(parts).double().numpy()

    def _head(self, block: Block, columns: slice, outputs: Float64) -> Head:
        """Recover the map from these columns of the network's outputs to one field."""
        basis, coefficients = self._encoded(block)
        outputs = outputs[:, columns]
        if block.name not in self._saved:
            basis, coefficients = match_signs(basis, coefficients, outputs)
        saved = self._hints.saved.range("", self._network.outputs)
        low, span = (saved[0][columns], saved[1][columns]) if saved else min_max(coefficients)
        exact = saved and (block.name in self._saved or not block.components)
        error = normalised_error(low + span * outputs, coefficients)
        head = Head(block.name, columns, basis, low, span, error, "file" if exact else "rebuilt")
        # shred-c draws its training episodes at random, and PySHRED takes the first ones.
        split_is_known = exact or self._network.pyshred or self._hints.train_share
        return head if split_is_known else aligned(head, coefficients, outputs)

    def _encode(self, block: Block) -> tuple[Basis, Float64]:
        """Return the block's basis, saved or rebuilt, and the data's coefficients in it."""
        basis = self._saved.get(block.name, Basis())
        if block.components and block.name not in self._saved:
            basis = rebuild(self._episodes, *block, standardise=self._network.pyshred)
        return basis, np.concatenate(
            [basis.encode(each.fields[block.name].load()) for each in self._episodes]
        )

    @cached_property
    def _layouts(self) -> list[Layout]:
        """Every layout that fills the network's outputs exactly."""
        forms, width = {name: self._forms(name) for name in self._sizes}, self._network.outputs
        if layouts := list(candidates(self._orders(), forms, self._sizes, width)):
            return layouts
        fields = ", ".join(f"{name} of {size}" for name, size in self._sizes.items())
        raise InputError(
            f"{self._network.path}: has {width} outputs, which the data's fields ({fields}) do not fill. "
            "List them in the network's order, as in --outputs control,state --ranks control=30,state=30."
        )

    def _orders(self) -> list[tuple[str, ...]]:
        """List the plausible orders of fields: the one stated, or the controls before or after estimates."""
        first, named = self._episodes[0], self._settings.estimates
        controls, estimates = tuple(first.controls), tuple(first.estimates) if named is None else named
        for name in (*self._hints.outputs, *self._settings.ranks, *estimates):
            if name not in self._sizes:
                raise InputError(f'{first.path}: has no field "{name}". {suggest(name, self._sizes)}')
        if outputs := tuple(self._hints.outputs):
            if set(controls) - set(outputs) or len(set(outputs)) < len(outputs):
                raise InputError(
                    f"The outputs, {', '.join(outputs)}, must hold each of the controls, "
                    f"{', '.join(controls)}, and no field twice. Name the controls with --controls."
                )
            return [outputs]
        known = tuple(name for name in estimates if name in (*self._saved, *self._settings.ranks))
        if named is None:
            one_more = [(*known, name) for name in estimates if name not in known]
            choices = [known, *one_more, estimates]
        else:
            choices = [estimates]
        orders = [order for rest in choices for order in (controls + rest, rest + controls)]
        return list(dict.fromkeys(orders))

    def _forms(self, name: str) -> list[Block]:
        """List the ways to represent a field: as its values, or by POD of one, two or three components."""
        size, rank = self._sizes[name], self._settings.ranks.get(name, 0)
        if name in self._saved:
            return [Block(name, len(np.asarray(self._saved[name].modes)), 1)]
        counts = (1,) if self._network.pyshred else (1, 2, 3)
        uncompressed = [Block(name, size, components=0)] if rank in (0, size) else []
        compressed = [
            Block(name, rank, components)
            for components in counts
            if components < size and rank <= size and size % components == 0 and rank % components == 0
        ]
        return uncompressed + compressed


def _training_part(episodes: Sequence[Episode], share: float) -> Sequence[Episode]:
    """Take the first of several episodes, or the start of a single one, as PySHRED's data managers do."""
    if len(episodes) > 1:
        return episodes[: max(int(len(episodes) * share), 1)]
    return [episodes[0].rows(0, max(int(len(episodes[0].readings) * share), 2))]
