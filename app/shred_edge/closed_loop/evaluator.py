"""Episodes of a plant under a bundle's controller, beside the expert and beside no control."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shred_bridge.readings.timestamps import MAX_LATE_STEPS, AgedReading
from shred_edge.closed_loop.baselines import baselines
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.supervisor import Supervisor, Tick, TickInput
from shred_runtime.controller import Controller
from shred_runtime.inference.engines import open_engine
from shred_runtime.inference.policy_runner import PolicyRunner
from shred_sim.faults import Fault, Sample, parse_fault
from shred_sim.parallel import in_parallel
from shred_sim.plant import Vector
from shred_sim.rollout import DIVERGED, Outcome


@dataclass(frozen=True)
class ScoredEpisode:
    case: EpisodeSpec
    policy: Outcome
    expert: Outcome
    uncontrolled: Outcome


@dataclass(frozen=True)
class PolicyUnderTest:
    """A bundle, with an engine and a precision that are already chosen."""

    bundle: Bundle
    engine: str
    precision: str
    faults: Sequence[Fault] = ()

    def runner(self) -> PolicyRunner:
        return PolicyRunner(self.bundle, open_engine(self.bundle, self.engine, self.precision))

    def controller(self) -> Controller:
        return Controller(self.runner())

    def __call__(self, case: EpisodeSpec) -> Outcome:
        return self.run_episode(case)[0]

    def run_episode(self, case: EpisodeSpec) -> tuple[Outcome, list[Tick]]:
        """Through the supervisor, as in a lockstep `run`."""
        flight = SupervisedPolicy(self.runner())
        return case.score(case.stamped_driver(flight, self.faults)), flight.ticks


class SupervisedPolicy:
    """A supervisor through one episode, as a policy that takes stamped samples."""

    def __init__(self, runner: PolicyRunner) -> None:
        self.supervisor, self.ticks = Supervisor(runner), list[Tick]()

    def __call__(self, sample: Sample) -> Vector:
        age, time_s = len(self.ticks) - sample.step, len(self.ticks) * self.supervisor.manifest.period_s
        late = [
            AgedReading(age, *pair) for pair in enumerate(sample.values.tolist()) if 0 < age <= MAX_LATE_STEPS
        ]
        reading = sample.lost() if age else sample
        self.ticks.append(self.supervisor.step(TickInput(time_s, reading.values.tolist(), late)))
        return np.concatenate(list(self.ticks[-1].commands.values()))


class ZeroOrderHoldBaseline(PolicyUnderTest):
    """The usual way, to compare with: the last value stands for a missing one, and all are believed."""

    def __call__(self, case: EpisodeSpec) -> Outcome:
        controller, held = self.controller(), np.full(len(self.bundle.manifest.sensors), np.nan)

        def policy(reading: Vector) -> Vector:
            np.copyto(held, reading, where=np.isfinite(reading))
            return controller.step(held)

        return case.score(case.driver(policy, self.faults))


class ClosedLoopEvaluator:
    """Some cases, with the expert's and the uncontrolled outcomes worked out once."""

    def __init__(self, cases: Sequence[EpisodeSpec]) -> None:
        self.cases = cases
        self._baselines = list(in_parallel(baselines, cases, "Expert, no control"))

    def run(self, contender: PolicyUnderTest, label: str) -> list[ScoredEpisode]:
        return self.with_baselines(list(in_parallel(contender, self.cases, label)))

    def with_baselines(self, outcomes: Sequence[Outcome]) -> list[ScoredEpisode]:
        rows = zip(self.cases, outcomes, self._baselines, strict=True)
        return [ScoredEpisode(case, outcome, *others) for case, outcome, others in rows]


def summarise(trials: Sequence[ScoredEpisode]) -> dict[str, Any]:
    """Means over the episodes. A policy passes if it does better than no control, and never diverges."""
    drivers = ("policy", "expert", "uncontrolled")
    cost, effort = (
        {
            name: float(np.mean([getattr(getattr(trial, name), measure) for trial in trials]))
            for name in drivers
        }
        for measure in ("cost", "effort")
    )
    measures = {name: _means([getattr(trial, name).measures for trial in trials]) for name in drivers}
    ratios = [ratio(trial.policy.cost, trial.expert.cost) for trial in trials]
    return {
        "cost": cost,
        "effort": effort,
        "measures": measures,
        "cost_ratio": ratio(cost["policy"], cost["expert"]),
        "gain_kept": ratio(cost["uncontrolled"] - cost["policy"], cost["uncontrolled"] - cost["expert"]),
        "worst_cost_ratio": max(ratios),
        "passed": cost["policy"] < cost["uncontrolled"]
        and all(t.policy.costs[-1] < DIVERGED for t in trials),
        "episodes": [
            {"scenario": trial.policy.scenario.tolist(), "cost_ratio": ratio}
            for trial, ratio in zip(trials, ratios, strict=True)
        ],
    }


def parse_faults(bundle: Bundle, specs: Sequence[str]) -> list[Fault]:
    manifest = bundle.manifest
    measured = manifest.calibration
    spreads = [trust.spread for trust in measured.sensors] if measured else manifest.scaling["scale"]
    return [parse_fault(spec, dict(zip(manifest.sensors, spreads, strict=True))) for spec in specs]


def _means(rows: Sequence[dict[str, float]]) -> dict[str, float]:
    """An episode that diverged at once has no measures."""
    rows = [row for row in rows if row]
    return {name: float(np.mean([row[name] for row in rows])) for name in (rows[0] if rows else ())}


def ratio(above: float, below: float) -> float:
    return above / below if below else DIVERGED if above else 1.0
