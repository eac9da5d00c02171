"""The training data of a stateful policy's network: what its linear parts leave unexplained, in chunks.

Episodes are cut into chunks. Each chunk starts from the LSTM state in which the one before it last ended, so
the network is trained on the states that long runs really reach, while gradients span one chunk only.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from shred_train.stateful.linear_law import UNLIMITED
from shred_train.stateful.model import StatefulModel, forecast_features, network_inputs
from shred_train.stateful.network import Network
from shred_train.stateful.series import Series, stack
from shred_train.stateful.structure import AT_LIMIT

MAX_CHUNK_STEPS = 100


class Chunks(NamedTuple):
    """Episodes cut to one length, as (steps, chunks, ...), with the linear parts taken off the targets."""

    inputs: Tensor
    least: Tensor  # what the network's coefficients should be at least
    most: Tensor  # and at most. They differ where the expert was at a limit
    integrand: Tensor  # for each command, what its integrator sums at a gain of 1
    stretch: Tensor  # for each command, the number of the stretch off its limits, or 0 outside any
    forecast: Tensor  # what the linear forecast misses of the next row
    labelled: Tensor
    forecastable: Tensor
    uncertain: Tensor  # whether the step is the first, or lacks a reading
    follows: Tensor  # (1, chunks): whether the chunk continues the one before

    @classmethod
    def of(cls, model: StatefulModel, episodes: Sequence[Series], length: int = 0) -> "Chunks":
        length = length or min(int(np.median([len(each) for each in episodes])), MAX_CHUNK_STEPS)
        law, controls = model.law, model.controls
        unlimited = replace(
            law,
            low=np.full_like(law.low, -UNLIMITED),
            high=np.full_like(law.high, UNLIMITED),
            floor=np.full_like(law.floor, -UNLIMITED),
            ceiling=np.full_like(law.ceiling, UNLIMITED),
        )
        rows, shortfall = (
            stack([each.rows for each in episodes]),
            stack([each.shortfall for each in episodes]),
        )
        linear = unlimited.run(rows, np.zeros_like(shortfall), np.ones_like(shortfall), shortfall)
        integrands = (
            np.diff(linear.state, axis=0, prepend=law.first_state(rows[:1])) * law.integrates @ law.owner
        )
        pieces = []
        for index, series in enumerate(episodes):
            steps, commands = len(series), series.targets[:, :controls]
            at_low, at_high = commands < law.low + AT_LIMIT, commands > law.high - AT_LIMIT
            least, most = series.targets.copy(), series.targets.copy()
            least[:, :controls] = np.where(at_low, -UNLIMITED, commands - linear.wanted[:steps, index])
            most[:, :controls] = np.where(at_high, UNLIMITED, commands - linear.wanted[:steps, index])
            free = ~(at_low | at_high) & series.labelled[:, None]
            features = forecast_features(series.rows)
            arrays = [
                network_inputs(features, series.missing, series.shortfall).numpy(),
                least,
                most,
                integrands[:steps, index],
                free,
                np.roll(series.readings, -1, axis=0) - series.rows - features @ model.forecast.T,
                series.labelled,
                series.labelled & (np.arange(steps) < steps - 1),
                series.missing.any(axis=1) | (np.arange(steps) == 0),
            ]
            for first in range(0, steps, length):
                pieces.append([*(array[first : first + length] for array in arrays), np.array([first > 0])])
        chunks = cls(
            *(torch.tensor(stack(column), dtype=torch.float32) for column in zip(*pieces, strict=True))
        )
        return chunks._replace(stretch=(((1 - chunks.stretch).cumsum(0) + 1) * chunks.stretch).long())

    def joined(self, other: "Chunks") -> "Chunks":
        pairs = zip(self, other, strict=True)
        return Chunks(*(pad_sequence([*a.unbind(1), *b.unbind(1)]) for a, b in pairs))

    def take(self, chosen: Tensor) -> "Chunks":
        return Chunks(*(tensor[:, chosen] for tensor in self))


@torch.no_grad()
def first_states(network: Network, chunks: Chunks) -> Tensor:
    """The LSTM's state as the chunk before each ended, (2, chunks + 1, hidden), from whole episodes."""
    follows = chunks.follows[0] > 0
    states = torch.zeros(2, len(follows) + 1, network.lstm.hidden_size)
    ready = torch.nonzero(~follows)[:, 0]
    while len(ready):
        states[:, ready + 1] = network(chunks.inputs[:, ready], states[:, ready] * follows[ready, None]).state
        ready = ready[ready + 1 < len(follows)] + 1
        ready = ready[follows[ready]]
    return states
