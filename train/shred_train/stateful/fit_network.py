"""The inner loop that fits a stateful policy's network, for one round."""

import math
from collections.abc import Sequence
from copy import deepcopy
from typing import NamedTuple

import torch

from shred_common.errors import ShredError
from shred_common.progress import track
from shred_train.fit.soap import Soap
from shred_train.stateful.chunks import Chunks, first_states
from shred_train.stateful.gaps import with_gaps
from shred_train.stateful.losses import Errors, Loss, mean_squares
from shred_train.stateful.model import StatefulModel
from shred_train.stateful.series import Series
from shred_train.summary import LearningCurve

BATCH_ROWS = 1200
LEARNING_RATE, FINE_TUNING_RATE = 2e-2, 1e-2
MIN_SPELLS, SPELL_UPDATES = (
    12,
    100,
)  # a round is fitted in spells. Each has new gaps, and ends in a validation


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
            states, chances, seen = first_states(network, chunks), chunks.labelled.sum(0), []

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
        seen.append(mean_squares(squares.detach(), counted))

        if (update + 1) % spell == 0 or update + 1 == plan.updates:
            with torch.no_grad():
                firsts = first_states(network, held_out)[:, :-1] * held_out.follows[..., None]
                unseen = mean_squares(*errors(network(held_out.inputs, firsts), held_out))
            for curve, terms in zip(curves, (errors.is_control, errors.is_forecast), strict=True):
                rms = [float(each[..., terms].mean().sqrt()) for each in (torch.stack(seen), unseen)]
                curve.append({"update": update + 1, "training": rms[0], "validation": rms[1]})
            score = float((unseen + 1e-12).log() @ errors.weights)
            if score < best[0] or not plan.keep_best:
                best = (score, deepcopy(network.state_dict()))
    network.load_state_dict(best[1])
    return curves
