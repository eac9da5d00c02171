"""Matching a checkpoint to data: its sensors' scaling, its window, and a head for each field."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch

from shred_common.arrays import Float64
from shred_common.errors import InputError, suggest
from shred_data.episode import Episode
from shred_train.importers.output_layout import Block, Layout, Likeness, candidates
from shred_train.importers.output_scaling import Head, aligned, error_of, min_max, with_signs
from shred_train.importers.pod_basis import Basis, SavedBasis, rebuild
from shred_train.importers.state_dicts import Checkpoint
from shred_train.model.build import held
from shred_train.model.networks import Policy
from shred_train.model.shred import BATCH
from shred_train.settings import Settings

PYSHRED_SHARE = 0.8  # its default train_size
VERSIONS = {"1.1": False, "1.0": True}  # of PySHRED, and whether its window leaves out the current reading
DECISIVE = 1.5  # the ratio of errors by which the data settle that

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ImportHints:
    """What the user knows of how the model was trained."""

    saved: SavedBasis
    outputs: Sequence[str] = ()
    train_share: float | None = None
    pyshred: str | None = None


@dataclass(frozen=True)
class Match:
    heads: list[Head]
    offset: Float64  # of the sensors
    scale: Float64
    version: str | None  # of PySHRED

    @property
    def delayed(self) -> bool:
        return VERSIONS.get(self.version or "", False)

    @property
    def error(self) -> float:
        return float(np.mean([head.error for head in self.heads]))


class Matcher:
    def __init__(
        self, checkpoint: Checkpoint, episodes: Sequence[Episode], settings: Settings, hints: ImportHints
    ) -> None:
        self._checkpoint, self._settings, self._hints = checkpoint, settings, hints
        self._episodes = _first(episodes, hints.train_share or (PYSHRED_SHARE if checkpoint.pyshred else 1))
        self._sizes = {name: field.size for name, field in episodes[0].fields.items()}
        found = {name: hints.saved.basis(name, size) for name, size in self._sizes.items()}
        self._saved = {name: basis for name, basis in found.items() if basis}
        self._likeness = Likeness(self._episodes, self._saved, checkpoint.pyshred)
        self._encoded = cache(self._encode)

    def match(self) -> Match:
        if not self._checkpoint.pyshred:
            return self._match(None)
        if version := self._hints.pyshred:
            return self._match(version)
        best, other = sorted(map(self._match, VERSIONS), key=lambda match: match.error)
        if other.error < DECISIVE * best.error:
            log.warning(
                "The data do not settle which PySHRED trained this: the error is %.1f%% as %s, and %.1f%% as "
                "%s. Taking %s. If that is wrong, commands are a step out: give --pyshred %s.",
                *(
                    100 * best.error,
                    best.version,
                    100 * other.error,
                    other.version,
                    best.version,
                    other.version,
                ),
            )
        return best

    def _match(self, version: str | None) -> Match:
        match = Match([], *self._scaling, version)
        outputs, start = self._outputs(match), 0
        for block in self._likeness.best(self._layouts, outputs):
            match.heads.append(self._head(block, slice(start, start + block.rank), outputs))
            start += block.rank
        return match

    @cached_property
    def _scaling(self) -> tuple[Float64, Float64]:
        sensors = self._checkpoint.inputs
        if saved := self._hints.saved.range("sensors_", sensors):
            return saved
        if self._checkpoint.pyshred:
            return min_max(np.concatenate(list(map(held, self._episodes))))
        return np.zeros(sensors), np.ones(sensors)

    @torch.no_grad()
    def _outputs(self, match: Match) -> Float64:
        """The network's own, for every row. Both code bases pad with zeros, after any scaling."""
        checkpoint, length = self._checkpoint, self._settings.window + match.delayed
        parts: list[torch.Tensor] = []
        policy = Policy(checkpoint.inputs, checkpoint.outputs, self._settings, match.delayed).eval()
        checkpoint.load_into(policy)
        for episode in self._episodes:
            rows = np.pad((held(episode) - match.offset) / match.scale, [(length - 1, 0), (0, 0)])
            windows = torch.tensor(rows, dtype=torch.float32).unfold(0, length, 1).transpose(1, 2)
            parts += map(policy, windows.split(BATCH))
        return torch.cat(parts).double().numpy()

    def _head(self, block: Block, columns: slice, outputs: Float64) -> Head:
        (basis, coefficients), outputs = self._encoded(block), outputs[:, columns]
        if block.name not in self._saved:
            basis, coefficients = with_signs(basis, coefficients, outputs)
        saved = self._hints.saved.range("", self._checkpoint.outputs)
        low, span = (saved[0][columns], saved[1][columns]) if saved else min_max(coefficients)
        exact = saved and (block.name in self._saved or not block.components)
        error = error_of(low + span * outputs, coefficients)
        head = Head(block.name, columns, basis, low, span, error, "file" if exact else "rebuilt")
        # The authors draw their training episodes at random, and PySHRED takes the first ones.
        split_is_known = exact or self._checkpoint.pyshred or self._hints.train_share
        return head if split_is_known else aligned(head, coefficients, outputs)

    def _encode(self, block: Block) -> tuple[Basis, Float64]:
        basis = self._saved.get(block.name, Basis())
        if block.components and block.name not in self._saved:
            basis = rebuild(self._episodes, *block, standardise=self._checkpoint.pyshred)
        return basis, np.concatenate(
            [basis.encode(each.fields[block.name].load()) for each in self._episodes]
        )

    @cached_property
    def _layouts(self) -> list[Layout]:
        forms, width = {name: self._forms(name) for name in self._sizes}, self._checkpoint.outputs
        if layouts := list(candidates(self._orders(), forms, self._sizes, width)):
            return layouts
        fields = ", ".join(f"{name} of {size}" for name, size in self._sizes.items())
        raise InputError(
            f"{self._checkpoint.path}: has {width} outputs, which the data's fields ({fields}) do not fill. "
            "List them in the network's order, as in --outputs control,state --ranks control=30,state=30."
        )

    def _orders(self) -> list[tuple[str, ...]]:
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
        others = (
            [estimates]
            if named is not None
            else [known, *((*known, e) for e in estimates if e not in known), estimates]
        )
        return list(dict.fromkeys(order for rest in others for order in (controls + rest, rest + controls)))

    def _forms(self, name: str) -> list[Block]:
        size, rank = self._sizes[name], self._settings.ranks.get(name, 0)
        if name in self._saved:
            return [Block(name, len(np.asarray(self._saved[name].modes)), 1)]
        counts = (1,) if self._checkpoint.pyshred else (1, 2, 3)
        forms = [
            Block(name, rank, c) for c in counts if size > c and rank <= size and not size % c + rank % c
        ]
        return [Block(name, size, 0)] * (rank in (0, size)) + forms


def _first(episodes: Sequence[Episode], share: float) -> Sequence[Episode]:
    """The first of several episodes, or the start of a single one, as PySHRED's two managers take them."""
    if len(episodes) > 1:
        return episodes[: max(int(len(episodes) * share), 1)]
    return [episodes[0].rows(0, max(int(len(episodes[0].readings) * share), 2))]
