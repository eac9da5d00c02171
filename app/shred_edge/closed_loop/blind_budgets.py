"""Shorten a bundle's blind budgets to what holds when the plant is disturbed.

`shred_export.fault_thresholds` measures them on logged episodes, in which nothing happens that a forecast
could not foresee. That gives an upper bound only: a sensor is there for what cannot be foreseen.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.policies import PolicyUnderTest, SupervisedPolicy
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import Calibration
from shred_runtime.control.blind_budget import BUDGET_SOURCE_KEY, UNTESTED_BUDGET
from shred_sim import rollout
from shred_sim.faults import Sample
from shred_sim.parallel import in_parallel
from shred_sim.plant import Vector
from shred_sim.registry import EpisodeSeed, PlantSpec

LOSS_STARTS = (0.1, 0.25, 0.4, 0.55)  # one trial for each, as a share of the episode
LOAD = 0.1  # in standard deviations of the commands. Small, so that the policy bears it with every reading
MAX_COST_RISE = 4.0  # times the cost rate with every reading, which for a quadratic cost is twice the error
PEAK_STEPS = 10  # that rate is the highest of the last few steps, since an error may pass through zero
MAX_SENSORS_TRIED = 12  # with more, each gets the joint budget, which bounds the time that export takes


def with_safe_budgets(bundle: Bundle, plant: PlantSpec | None) -> Bundle:
    """Return the bundle with its budgets cut to what holds on `plant`, or without one to a short limit."""
    calibration = bundle.manifest.calibration
    assert calibration is not None
    if plant:
        joint, *alone = _measure(bundle, calibration, plant)
    else:
        joint, alone = UNTESTED_BUDGET, [UNTESTED_BUDGET] * len(calibration.sensors)
    calibration = replace(
        calibration,
        budget=min(calibration.budget, joint),
        opening_budget=min(calibration.opening_budget, joint),
        sensors=[
            replace(sensor, budget=min(sensor.budget, steps))
            for sensor, steps in zip(calibration.sensors, alone, strict=True)
        ],
    )
    provenance = {**bundle.manifest.provenance, BUDGET_SOURCE_KEY: "closed_loop" if plant else "capped"}
    return replace(bundle, manifest=replace(bundle.manifest, calibration=calibration, provenance=provenance))


def _measure(bundle: Bundle, calibration: Calibration, plant: PlantSpec) -> list[int]:
    """Return the steps for which every trial holds with all sensors lost, and then with each alone."""
    steps, sensors = plant.build().steps, list(range(len(calibration.sensors)))
    unlimited = replace(
        calibration,
        budget=steps,
        opening_budget=steps,
        sensors=[replace(sensor, budget=steps) for sensor in calibration.sensors],
    )
    bundle = replace(bundle, manifest=replace(bundle.manifest, calibration=unlimited))
    singly = [[sensor] for sensor in sensors] if 1 < len(sensors) <= MAX_SENSORS_TRIED else []
    trials = [
        LoadTrial(
            PolicyUnderTest(bundle, "litert", "float32"),
            EpisodeSpec(plant, EpisodeSeed("validate", 0, index)),
            share=share,
            sign=(-1) ** index,
        )
        for index, share in enumerate(LOSS_STARTS)
    ]
    results = list(in_parallel(lambda trial: trial.budgets([sensors, *singly]), trials, "Blind budgets"))
    budgets: list[int] = np.maximum(np.min(results, axis=0), 1).tolist()
    return budgets if singly else budgets * (1 + len(sensors))


@dataclass(frozen=True)
class LoadTrial:
    """An episode in which, after a `share` of it, sensors are lost and a steady load adds to the command."""

    policy: PolicyUnderTest
    episode: EpisodeSpec
    share: float
    sign: int  # of the load

    @cached_property
    def _undisturbed(self) -> list[rollout.Transition]:
        return list(self._play([], 0.0, start=0))

    @property
    def start(self) -> int:
        """The first step without the sensors. It is earlier if the plant ends its episode early."""
        ended = self._undisturbed and self._undisturbed[-1].is_last
        return max(
            int(self.share * (len(self._undisturbed) if ended else self.episode.plant.build().steps)), 1
        )

    def budgets(self, losses: Sequence[list[int]]) -> list[int]:
        """For each set of lost sensors, count the steps for which the cost stays within its limit."""
        with self.episode.plant.translate_user_errors():
            load = self._load()
            transitions = list(self._play([], load, self.start))[self.start :]
            healthy = [transition.cost for transition in transitions]
            least = min([0.0, *healthy])  # where costs are negative, a rise counts from the lowest
            recent = (healthy[max(end - PEAK_STEPS, 0) : end] for end in range(1, len(healthy) + 1))
            limits = [least + MAX_COST_RISE * (max(costs) - least) for costs in recent]
            whole = transitions and transitions[-1].is_last
            held = self.episode.plant.build().steps if whole else min(len(limits), UNTESTED_BUDGET)
            return [_steps_within(limits, self._costs(lost, load), held) for lost in losses]

    def _load(self) -> Vector:
        """Draw a load in the span of the policy's own commands, so that it has a shape that they can have."""
        commands = np.array([transition.control for transition in self._undisturbed])
        if not len(commands):
            return np.zeros(self.episode.plant.build().control_size)
        commands = commands - commands.mean(axis=0)
        direction = self.episode.seed.rng("noise").standard_normal(len(commands)) @ commands
        size = np.sqrt(commands.var(axis=0).sum()) / (np.linalg.norm(direction) or 1.0)
        return np.asarray(np.copysign(LOAD * size, self.sign * direction.sum()) * direction)

    def _costs(self, lost: list[int], load: Vector) -> Iterator[float]:
        """Yield the cost rate of each step from `start` on. The plant runs only as far as is asked."""
        return (
            each.cost for step, each in enumerate(self._play(lost, load, self.start)) if step >= self.start
        )

    def _play(self, lost: list[int], load: Vector | float, start: int) -> Iterator[rollout.Transition]:
        policy = SupervisedPolicy(self.policy.runner())

        def disturbed(sample: Sample) -> Vector:
            if sample.step < start:
                return policy(sample)
            values = sample.values.copy()
            values[lost] = np.nan
            return policy(sample.with_values(values)) + load

        return self.episode.play(self.episode.stamped_driver(disturbed, ()), self.episode.plant.for_episode())


def _steps_within(limits: Sequence[float], costs: Iterator[float], if_all: int) -> int:
    """Count the steps until a cost is over its limit. A trial that holds to its end sets no bound."""
    for step, limit in enumerate(limits):
        if not next(costs, np.inf) <= limit:  # the costs end early where the plant diverges
            return step
    return if_all
