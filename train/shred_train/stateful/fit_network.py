"""Fitting a stateful policy's network to what its linear parts leave unexplained.

Episodes are cut into chunks. Each chunk starts from the LSTM state in which the one before it last ended, so
the network is trained on the states that long runs really reach, while gradients span one chunk only.
"""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from shred_common.errors import ShredError
from shred_common.progress import track
from shred_runtime.bundle.manifest import spans
from shred_train.fit.soap import Soap
from shred_train.stateful.gaps import with_gaps
from shred_train.stateful.linear_law import UNLIMITED
from shred_train.stateful.model import StatefulModel, forecast_features, network_inputs
from shred_train.stateful.network import Network, Outputs
from shred_train.stateful.sequences import Series, stack
from shred_train.stateful.structure import AT_LIMIT
from shred_train.summary import LearningCurve

MAX_CHUNK_STEPS = 100
BATCH_ROWS = 1200
LEARNING_RATE, FINE_TUNING_RATE = 2e-2, 1e-2
ESTIMATE_WEIGHT, FORECAST_WEIGHT = 0.3, 0.6  # of their losses, beside the commands'
CLOSE_ENOUGH = 0.1  # of the usual error. Below this, a step's loss is its square, and above it its norm
MIN_SPELLS, SPELL_UPDATES = (
    12,
    100,
)  # a round is fitted in spells. Each has new gaps, and ends in a validation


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


class Errors:
    """The network's squared errors on chunks: one term for each output, and one for the forecast."""

    def __init__(self, model: StatefulModel, network: Network) -> None:
        outputs = model.manifest.outputs
        self._integrators = torch.tensor(model.law.integrating)
        self._controls, self._forecast_scale = model.controls, network.forecast_scale
        self._terms = torch.zeros(len(network.output_scale), len(outputs))
        for index, span in enumerate(spans(outputs).values()):
            self._terms[span, index] = (network.output_scale[span] > 0).float()
        shares = [1.0 if output.role == "control" else ESTIMATE_WEIGHT for output in outputs]
        self.weights = torch.tensor([*shares, FORECAST_WEIGHT])
        self.is_control = torch.tensor([output.role == "control" for output in outputs] + [False])
        self.is_forecast = torch.arange(len(outputs) + 1) == len(outputs)

    def __call__(self, outputs: Outputs, chunks: Chunks) -> tuple[Tensor, Tensor]:
        """The squared errors and whether each counts, both (steps, chunks, terms)."""
        errors = outputs.coefficients - outputs.coefficients.detach().clamp(chunks.least, chunks.most)
        if self._integrators.any():
            commands = self._integrating_errors(errors[..., : self._controls], outputs.gains, chunks)
            errors = torch.cat([commands, errors[..., self._controls :]], dim=-1)
        forecast = (
            ((outputs.forecast - chunks.forecast) / self._forecast_scale).square().mean(-1, keepdim=True)
        )
        counted = [
            chunks.labelled[..., None].expand(-1, -1, self._terms.shape[1]),
            chunks.forecastable[..., None],
        ]
        return torch.cat([errors.square() @ self._terms, forecast], dim=-1), torch.cat(counted, dim=-1)

    def _integrating_errors(self, errors: Tensor, gains: Tensor, chunks: Chunks) -> Tensor:
        """As in the linear fit, each stretch may begin with any value in its integrators."""
        extra = (gains - 1) * chunks.integrand
        inside = chunks.stretch > 0

        def mean(values: Tensor) -> Tensor:
            empty = values.new_zeros(len(values) + 2, *values.shape[1:])
            totals, counts = (
                empty.scatter_add(0, chunks.stretch, x) for x in (values, torch.ones_like(values))
            )
            return (totals / counts.clamp(min=1)).gather(0, chunks.stretch)

        free = (errors + extra.cumsum(0) - extra) * inside
        free = free - mean(free)
        time = torch.arange(len(free)).float()[:, None, None].expand_as(free)
        time = time - mean(time)
        free = free - (self._integrators > 1) * time * mean(time * free) / mean(time * time).clamp(min=1e-6)
        return torch.where(self._integrators > 0, free * inside, errors)


class Plan(NamedTuple):
    """How one round fits the network."""

    number: int  # of the round
    updates: int
    lose_readings: bool
    keep_best: bool  # on the validation episodes. Otherwise the last weights are kept


def fit_network(
    model: StatefulModel, training: Sequence[Series], validation: Sequence[Series], plan: Plan
) -> tuple[LearningCurve, LearningCurve]:
    """Train the model's network in place. Returns the learning curves of the commands and of the forecast.

    Raises:
        ShredError: The loss became NaN or infinite.
    """
    network = model.network
    assert network
    complete, held_out = Chunks.of(model, training), Chunks.of(model, validation)
    errors, loss_of, optimiser = Errors(model, network), Loss(), Soap(network.parameters(), LEARNING_RATE)
    peak_rate = LEARNING_RATE if plan.number == 1 else FINE_TUNING_RATE
    curves: tuple[LearningCurve, LearningCurve] = ([], [])
    best = (math.inf, deepcopy(network.state_dict()))
    # Filling gaps takes a step at a time, so with long episodes it is done less often.
    spell = min(math.ceil(plan.updates / MIN_SPELLS), max(SPELL_UPDATES, *map(len, training)))
    for update in track(range(plan.updates), f"Policy {plan.number}", plan.updates):
        if update % spell == 0:  # gaps are drawn anew, and filled by the forecast as it now is
            chunks = complete
            if plan.lose_readings and (update or plan.number > 1):
                chunks = complete.joined(Chunks.of(model, with_gaps(model, training), len(complete.inputs)))
            states, chances, seen = _first_states(network, chunks), chunks.labelled.sum(0), []

        chosen = torch.multinomial(chances, max(BATCH_ROWS // len(chunks.inputs), 1), replacement=True)
        batch = chunks.take(chosen)
        outputs = network(batch.inputs, states[:, chosen] * batch.follows[..., None])
        states[:, chosen + 1] = outputs.state.detach()
        squares, counted = errors(outputs, batch)
        loss = loss_of(squares, counted, batch.uncertain[..., None]) @ errors.weights
        if not loss.isfinite():
            raise ShredError(
                f"Round {plan.number}: the loss is not finite. Look for wild values in the data."
            )
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        done = (update + 0.5) / plan.updates
        optimiser.param_groups[0]["lr"] = peak_rate * min(done / 0.05, (1 - done) / 0.95)
        optimiser.step()
        seen.append(_mean_squares(squares.detach(), counted))

        if (update + 1) % spell == 0 or update + 1 == plan.updates:
            with torch.no_grad():
                firsts = _first_states(network, held_out)[:, :-1] * held_out.follows[..., None]
                unseen = _mean_squares(*errors(network(held_out.inputs, firsts), held_out))
            for curve, terms in zip(curves, (errors.is_control, errors.is_forecast), strict=True):
                rms = [float(each[..., terms].mean().sqrt()) for each in (torch.stack(seen), unseen)]
                curve.append({"update": update + 1, "training": rms[0], "validation": rms[1]})
            score = float((unseen + 1e-12).log() @ errors.weights)
            if score < best[0] or not plan.keep_best:
                best = (score, deepcopy(network.state_dict()))
    network.load_state_dict(best[1])
    return curves


class Loss:
    """The loss of each term, relative to its usual size, so that no term needs a scale of its own.

    Where the target is uncertain, the squared error learns its mean. Elsewhere the norm is more precise.
    """

    def __init__(self) -> None:
        self._usual: Tensor | None = None  # (certain or not, terms)

    def __call__(self, squares: Tensor, counted: Tensor, uncertain: Tensor) -> Tensor:
        masks = torch.stack([counted * (1 - uncertain), counted * uncertain])
        means = (squares.detach() * masks).sum((1, 2)) / masks.sum((1, 2)).clamp(min=1)
        self._usual = (
            means if self._usual is None else torch.maximum(self._usual.lerp(means, 0.05), means / 4)
        )
        relative = squares / (self._usual[:, None, None] + 1e-12)
        return ((relative[0] + CLOSE_ENOUGH**2).sqrt() * masks[0] + relative[1] / 2 * masks[1]).mean((0, 1))


@torch.no_grad()
def _first_states(network: Network, chunks: Chunks) -> Tensor:
    """The LSTM's state as the chunk before each ended, (2, chunks + 1, hidden), from whole episodes."""
    follows = chunks.follows[0] > 0
    states = torch.zeros(2, len(follows) + 1, network.lstm.hidden_size)
    ready = torch.nonzero(~follows)[:, 0]
    while len(ready):
        states[:, ready + 1] = network(chunks.inputs[:, ready], states[:, ready] * follows[ready, None]).state
        ready = ready[ready + 1 < len(follows)] + 1
        ready = ready[follows[ready]]
    return states


def _mean_squares(squares: Tensor, counted: Tensor) -> Tensor:
    return (squares * counted).sum((0, 1)) / counted.sum((0, 1)).clamp(min=1)
