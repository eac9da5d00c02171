"""Tuning a stateful policy's linear law through a twin. Its network, if it has one, stays as it is."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from shred_common.arrays import Float64
from shred_common.progress import track
from shred_train.stateful.build import count_weights
from shred_train.stateful.linear_law import UNLIMITED
from shred_train.stateful.model import StatefulModel
from shred_twin.improve.batch import Batch
from shred_twin.improve.objective import Objective
from shred_twin.improve.tunable_law import FILTER_SPANS, TunableLaw
from shred_twin.least_squares import minimise
from shred_twin.plant import Scenario
from shred_twin.trials import required_margins
from shred_twin.twin import Twin

SCENARIOS, CHECK_SCENARIOS, MAX_STEPS = 36, 60, 1500
ROUNDS, EVALUATIONS = 7, 14  # after each round, the price on moves is set anew
FIRST_PRICE, ROUGHNESS_AIM = 0.03, 0.88  # the aim is a share of the clone's, and leaves room for the real rig
CHANGE_PRICE = 1e-5  # on the square of each change in the law
BACK_OFF = (1.0, 0.6, 0.3)  # shares of the tuned change, offered in this order


class Candidate(NamedTuple):
    """A tuned policy, beside the clone on scenarios that the tuning never saw."""

    model: StatefulModel
    costs: Float64  # (2, scenarios): the clone's and its own
    roughness: float  # of its roughest command, over the clone's, with the rig as it was logged


def candidates(
    model: StatefulModel, objective: Objective, max_weights: int | None, seed: int
) -> Iterator[Candidate]:
    """Tune the policy, and yield it, and then versions of it that stay nearer to the clone."""
    twin, (tuning, checking) = objective.twin, np.random.default_rng(seed).spawn(2)
    steps, tunable = min(twin.steps, MAX_STEPS), _tunable(_within_limits(model, twin), twin, max_weights)
    scenarios = _tuning_scenarios(twin, tuning, steps)
    batch, as_logged = (
        Batch(twin, model, each, steps) for each in (scenarios, list(map(_as_logged, scenarios)))
    )
    usual_cost = float(objective.step_costs(batch.run(model.law)).mean()) or 1.0
    usual_moves = objective.roughness(as_logged.run(model.law))

    def roughness(changes: Float64) -> Float64:
        return objective.roughness(as_logged.run(tunable(changes))) / usual_moves

    def residuals(prices: Float64, changes: Float64) -> Float64:
        runs = batch.run(tunable(changes[:, None]), len(changes), smooth=True)
        return np.hstack(
            [objective.residuals(runs, usual_cost, usual_moves, prices), np.sqrt(CHANGE_PRICE) * changes]
        )

    changes, prices = np.zeros(tunable.size), np.full(model.controls, FIRST_PRICE / model.controls)
    smooth_enough = []
    for _ in track(range(ROUNDS), "Tuning", ROUNDS):
        changes, _ = minimise(partial(residuals, prices), changes, EVALUATIONS, tolerance=1e-4)
        if ((ratios := roughness(changes)) <= 1).all():
            smooth_enough.append(changes)
        prices = prices * ((ratios / ROUGHNESS_AIM) ** 3).clip(0.5, 4)
    changes = min(
        smooth_enough or [changes], key=lambda each: objective.step_costs(batch.run(tunable(each))).mean()
    )

    check = Batch(twin, model, [Scenario.draw(twin, checking) for _ in range(CHECK_SCENARIOS)], twin.steps)
    clone = check.run(model.law)
    for share in BACK_OFF:
        runs = clone, check.run(law := tunable(share * changes))
        costs = np.vstack([objective.step_costs(each).mean(axis=0) for each in runs])
        yield Candidate(replace(model, law=law), costs, float(roughness(share * changes).max()))


def _within_limits(model: StatefulModel, twin: Twin) -> StatefulModel:
    """Give the policy any limit that the twin has and the clone lacks, since tuning may lead it there."""
    offset, scale = model.offset[: model.controls], model.scale[: model.controls]
    low, high = (
        ((each - offset) / scale).clip(-UNLIMITED, UNLIMITED)
        for each in (twin.signals.low, twin.signals.high)
    )
    law = replace(model.law, low=np.maximum(model.law.low, low), high=np.minimum(model.law.high, high))
    return replace(model, law=law)


def _tunable(model: StatefulModel, twin: Twin, max_weights: int | None) -> TunableLaw:
    """The law with as many added filters as `max_weights` has room for."""
    for filters in range(len(FILTER_SPANS), -1, -1):
        tunable = TunableLaw(model.law, twin.response_steps, filters)
        if (
            max_weights is None
            or count_weights(replace(model, law=tunable(np.zeros(tunable.size)))) <= max_weights
        ):
            break
    return tunable


def _tuning_scenarios(twin: Twin, rng: np.random.Generator, steps: int) -> list[Scenario]:
    """Of every six, one has the gain and one the delay that a verdict will ask for, and two are as logged."""
    gain, delay = required_margins(twin)
    scenarios = [
        Scenario.draw(twin, rng)._replace(
            member=index % len(twin.members), load_step=int(rng.integers(steps))
        )
        for index in range(SCENARIOS)
    ]
    scenarios[0::6] = [each._replace(gain=gain, delay=0) for each in scenarios[0::6]]
    scenarios[1::6] = [each._replace(gain=1.0, delay=delay) for each in scenarios[1::6]]
    scenarios[2::3] = map(_as_logged, scenarios[2::3])
    return scenarios


def _as_logged(scenario: Scenario) -> Scenario:
    return scenario._replace(load=0 * scenario.load, gain=1.0, delay=0)
