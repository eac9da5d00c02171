"""Episodes of a plant under a bundle's controller, beside the expert and beside no control."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shred_bridge.errors import InputError
from shred_bridge.stamps import MOST_LATE, Dated
from shred_runtime.bundle import Bundle
from shred_runtime.controller import Controller
from shred_runtime.engines import open_engine
from shred_runtime.pilot import Given, Pilot, Tick
from shred_runtime.stepper import Stepper
from shred_sim import rollout
from shred_sim.catalogue import Draw, PlantSpec
from shred_sim.faults import Fault, Injector, Sample, parse_fault
from shred_sim.parallel import in_parallel
from shred_sim.plant import Vector
from shred_sim.rollout import Outcome


@dataclass(frozen=True)
class Case:
    """One episode to try. It holds only what can be sent to another process."""

    spec: PlantSpec
    draw: Draw
    landmark: tuple[float, ...] | None = None  # a scenario to take, in place of the draw's
    steps: int | None = None

    def scenario(self) -> Vector:
        drawn = self.spec.build().scenario(self.draw.rng("scenario"))
        return drawn if self.landmark is None else np.array(self.landmark)

    def driver(self, policy: Callable[[Vector], Vector], faults: Sequence[Fault]) -> rollout.Driver:
        return self.stamped_driver(lambda sample: policy(sample.values), faults)

    def stamped_driver(self, policy: Callable[[Sample], Vector], faults: Sequence[Fault]) -> rollout.Driver:
        """For a policy that is told which step each reading is from."""
        injector = Injector(faults, self.spec.build().period_s, self.draw.rng("faults"))
        return lambda _, reading: policy(injector(reading))

    def score(self, drive: rollout.Driver) -> Outcome:
        return rollout.score(self.spec.build(), self.scenario(), drive, self.steps)


@dataclass(frozen=True)
class Trial:
    case: Case
    policy: Outcome
    expert: Outcome
    uncontrolled: Outcome


@dataclass(frozen=True)
class Contender:
    """A bundle, with an engine and a precision that are already chosen."""

    bundle: Bundle
    engine: str
    precision: str
    faults: Sequence[Fault] = ()

    def stepper(self) -> Stepper:
        return Stepper(self.bundle, open_engine(self.bundle, self.engine, self.precision))

    def controller(self) -> Controller:
        return Controller(self.stepper())

    def __call__(self, case: Case) -> Outcome:
        return self.fly(case)[0]

    def fly(self, case: Case) -> tuple[Outcome, list[Tick]]:
        """Through the pilot, as in a lockstep `run`."""
        pilot, ticks = Pilot(self.stepper()), list[Tick]()

        def policy(sample: Sample) -> Vector:
            age, time_s = len(ticks) - sample.step, len(ticks) * pilot.manifest.period_s
            late = [Dated(age, *pair) for pair in enumerate(sample.values.tolist()) if 0 < age <= MOST_LATE]
            reading = sample.lost() if age else sample
            ticks.append(pilot.step(Given(time_s, reading.values.tolist(), late)))
            return ticks[-1].commands["control"]

        return case.score(case.stamped_driver(policy, self.faults)), ticks


class Holder(Contender):
    """The usual way, to compare with: the last value stands for a missing one, and all are believed."""

    def __call__(self, case: Case) -> Outcome:
        controller, held = self.controller(), np.full(len(self.bundle.manifest.sensors), np.nan)

        def policy(reading: Vector) -> Vector:
            np.copyto(held, reading, where=np.isfinite(reading))
            return controller.step(held)

        return case.score(case.driver(policy, self.faults))


class Bench:
    """Some cases, with the expert's and the uncontrolled outcomes worked out once."""

    def __init__(self, cases: Sequence[Case]) -> None:
        self.cases = cases
        self._baselines = list(in_parallel(_baselines, cases, "Expert, no control"))

    def run(self, contender: Contender, label: str) -> list[Trial]:
        return self.beside(list(in_parallel(contender, self.cases, label)))

    def beside(self, outcomes: Sequence[Outcome]) -> list[Trial]:
        rows = zip(self.cases, outcomes, self._baselines, strict=True)
        return [Trial(case, outcome, *baselines) for case, outcome, baselines in rows]


def summarise(trials: Sequence[Trial]) -> dict[str, Any]:
    """Means over the episodes. A policy passes if it does better than no control."""
    drivers = ("policy", "expert", "uncontrolled")
    cost, effort = (
        {
            name: float(np.mean([getattr(getattr(trial, name), measure) for trial in trials]))
            for name in drivers
        }
        for measure in ("cost", "effort")
    )
    ratios = [trial.policy.cost / trial.expert.cost for trial in trials]
    return {
        "cost": cost,
        "effort": effort,
        "cost_ratio": cost["policy"] / cost["expert"],
        "worst_cost_ratio": max(ratios),
        "passed": cost["policy"] < cost["uncontrolled"],
        "episodes": [
            {"scenario": trial.policy.scenario.tolist(), "cost_ratio": ratio}
            for trial, ratio in zip(trials, ratios, strict=True)
        ],
    }


def plant_of(described: Any) -> PlantSpec | None:
    """The plant that a data set, a run or a bundle says it came from."""
    return PlantSpec(described["name"], described["preset"]) if described else None


def bundle_plant(bundle: Bundle) -> PlantSpec:
    spec = plant_of(bundle.manifest.provenance.get("plant"))
    if spec is None:
        raise InputError(
            f"{bundle.path}: was trained on logs, so there is no simulator to close the loop with. "
            "Check it with `evaluate` or `replay`, or train on data from `generate`."
        )
    return spec


def parse_faults(bundle: Bundle, specs: Sequence[str]) -> list[Fault]:
    manifest = bundle.manifest
    measured = manifest.calibration
    spreads = [trust.spread for trust in measured.sensors] if measured else manifest.scaling["scale"]
    return [parse_fault(spec, dict(zip(manifest.sensors, spreads, strict=True))) for spec in specs]


def _baselines(case: Case) -> tuple[Outcome, Outcome]:
    plant = case.spec.build()
    return case.score(rollout.expert(plant)), case.score(rollout.idle(plant))
