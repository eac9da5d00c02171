"""The verdict on a closed loop: `pass`, `fail` or `unknown`, from its scores and from further trials."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_common.number_text import number_text, percent_text
from shred_edge.closed_loop.evaluator import ScoredEpisode, ratio, summarise
from shred_edge.closed_loop.policies import PolicyUnderTest
from shred_edge.closed_loop.results import Assessment, Check, VerdictName
from shred_edge.closed_loop.verdict.load_trials import simulator_offsets, stated_setpoints
from shred_edge.closed_loop.verdict.thresholds import (
    EXACT_CLONE,
    LOSS,
    LOSS_ALLOWANCE,
    MAX_OUTSIDE,
    MAX_RATIO,
    OFFSET_SHARE,
    Thresholds,
)
from shred_sim.faults import Drop
from shred_sim.parallel import in_parallel
from shred_sim.registry import PlantSpec
from shred_sim.rollout import DIVERGED
from shred_twin.plant import MOVES, OUTSIDE, TwinPlant, logged_controller
from shred_twin.trials import Trials, required_margins
from shred_twin.twin import Twin

COST = "cost ÷ the expert's"


def twin_of(plant: PlantSpec) -> Twin | None:
    built = plant.build()
    return built.twin if isinstance(built, TwinPlant) else None


def check_thresholds(thresholds: Thresholds, plant: PlantSpec | None) -> None:
    """Refuse a bound that would go unchecked, since its user would take it to have been met."""
    twin = twin_of(plant) if plant else None
    for name, value in vars(thresholds).items():
        if value is not None and not (twin if "margin" in name else plant):
            kind = "a twin" if "margin" in name else "a plant"
            raise InputError(
                f"--{name.replace('_', '-')}: needs {kind} to be measured on. Name one with --plant."
            )


@dataclass
class Assessor:
    """Assesses one policy on one plant. Its `policy` is run without links, and with healthy sensors."""

    policy: PolicyUnderTest
    plant: PlantSpec
    thresholds: Thresholds = field(default_factory=Thresholds)

    def __post_init__(self) -> None:
        self._twin = twin_of(self.plant)
        self._checks: list[Check] = []
        self._users_bound_missed = False

    def assess(self, episodes: Sequence[ScoredEpisode], judge_cost: bool = True) -> Assessment:
        """Judge the policy by these episodes, and by trials under load and, on a twin, of its margins."""
        twin, scores = self._twin, summarise(episodes)
        source = "twin" if twin else "simulator"
        doubts = list(_doubts(twin)) if twin else []
        if doubts:  # what such a twin shows, good or bad, means nothing
            refused = any(value is not None for value in vars(self.thresholds).values())
            return {
                "verdict": "unknown",
                "source": "twin",
                "reasons": doubts,
                "checks": [],
                "refused": refused,
            }
        max_ratio = _given_or(self.thresholds.max_ratio, MAX_RATIO[source])
        if judge_cost:
            cost_ratio = scores["cost_ratio"] * (twin.clone_cost_ratio if twin else 1)
            self._add(COST, cost_ratio, 1, at_most=max_ratio, given=self.thresholds.max_ratio)
        if scores["passed"] and twin:
            doubts = self._on_twin(twin, episodes, max_ratio * LOSS_ALLOWANCE if judge_cost else None)
        elif scores["passed"]:
            self._on_simulator()
        misses = [] if scores["passed"] else ["It diverges, or is no better than no control."]
        misses += [_miss(check) for check in self._checks if not check["met"]]
        verdict: VerdictName = "fail" if misses else "unknown" if doubts else "pass"
        return {
            "verdict": verdict,
            "source": "twin" if twin else "simulator",
            "reasons": misses or doubts,
            "checks": self._checks,
            # A simulator's default bounds came after the exit statuses, and so leave them as they were.
            "refused": not scores["passed"] or self._users_bound_missed or bool(twin and misses),
        }

    def _on_twin(self, twin: Twin, episodes: Sequence[ScoredEpisode], max_lossy: float | None) -> list[str]:
        """Add the twin's checks. Returns the doubts that they raise."""
        signals, scores, given = twin.signals, summarise(episodes), self.thresholds
        lossy = in_parallel(
            replace(self.policy, faults=[Drop(LOSS)]), [each.spec for each in episodes], "Lost readings"
        )
        lossy_ratio = ratio(float(np.mean([outcome.cost for outcome in lossy])), scores["cost"]["expert"])
        self._add(f"the same with {LOSS:.0%} of the readings lost", lossy_ratio, 1, at_most=max_lossy)
        measures = scores["measures"]
        for name in measures["expert"]:
            if name != OUTSIDE:
                title = "mean move of a command" if name == MOVES else f"mean absolute {name}"
                self._add(title, measures["policy"][name], measures["expert"][name])
        self._add("effort", scores["effort"]["policy"], scores["effort"]["expert"])

        trials = Trials(twin, self.policy.new_function)
        offsets, logged = trials.offsets(), Trials(twin, lambda: logged_controller(twin)).offsets()
        ranges = np.ptp(twin.coverage.readings, axis=0)[signals.regulated]
        self._add_offsets(signals.names(signals.regulated), offsets.errors, logged.errors, ranges)
        margins, required, period_s = trials.margins(), required_margins(twin), twin.period_s
        least_gain = _given_or(given.min_gain_margin, required.gain)
        self._add("gain margin", margins.gain, twin.margins.gain, least_gain, given=given.min_gain_margin)
        least_s = _given_or(given.min_delay_margin, required.delay * period_s)
        delays_s = margins.delay * period_s, twin.margins.delay * period_s
        self._add("delay margin (s)", *delays_s, least_s, given=given.min_delay_margin)

        doubts = []
        outside = max(offsets.outside, *(each.policy.measures[OUTSIDE] for each in episodes))
        if outside > MAX_OUTSIDE:
            doubts.append(
                f"For {percent_text(outside, 0)} of one run, a signal leaves what the logs covered."
            )
        if twin.clone_error > EXACT_CLONE and (offsets.errors > self._allowed_offsets(ranges)).any():
            doubts.append(
                "It keeps an offset under load. So does the clone of the logged controller, but that clone "
                "is not exact, and may lack an integrator that the controller has."
            )
        return doubts

    def _on_simulator(self) -> None:
        manifest = self.policy.bundle.manifest
        if offsets := simulator_offsets(self.policy, self.plant):
            names, limits = list(stated_setpoints(manifest, self.plant)), manifest.limits["sensors"]
            ranges = np.subtract(limits["high"], limits["low"])[
                [manifest.sensors.index(name) for name in names]
            ]
            self._add_offsets(names, *offsets, ranges)
        elif self.thresholds.max_offset is not None:
            raise InputError(
                "--max-offset: no offset can be measured. Train with --setpoints, on a plant whose expert "
                "is a feedback law."
            )

    def _add_offsets(self, names: Sequence[str], policy: Float64, expert: Float64, ranges: Float64) -> None:
        limits = expert + self._allowed_offsets(ranges)
        for name, ours, theirs, limit in zip(names, policy, expert, limits, strict=True):
            self._add(
                f"lasting offset of {name}", ours, theirs, at_most=limit, given=self.thresholds.max_offset
            )

    def _allowed_offsets(self, ranges: Float64) -> Float64:
        given = self.thresholds.max_offset
        return OFFSET_SHARE * ranges if given is None else np.full_like(ranges, given)

    def _add(
        self,
        name: str,
        policy: float,
        expert: float,
        at_least: float | None = None,
        at_most: float | None = None,
        given: float | None = None,
    ) -> None:
        """Record a check, in numbers that JSON can hold. `given` is the user's own bound on it, if any."""
        met = bool(_given_or(at_least, -np.inf) * (1 - 1e-9) <= policy <= _given_or(at_most, np.inf))
        self._users_bound_missed |= given is not None and not met
        least, most = (None if each is None else _finite(each) for each in (at_least, at_most))
        self._checks.append(
            Check(
                name=name,
                policy=_finite(policy),
                expert=_finite(expert),
                at_least=least,
                at_most=most,
                met=met,
            )
        )


def _doubts(twin: Twin) -> Iterator[str]:
    if not twin.trusted:
        yield "The twin is not trusted."
        yield from twin.reasons
    elif not twin.controller:
        yield "The twin's logs are of an open loop, so there is no controller or set point to judge by."


def _miss(check: Check) -> str:
    value = number_text(check["policy"], 3) if check["policy"] < DIVERGED / 1e15 else "unbounded"
    bound = f"least {number_text(check['at_least'], 3)}" if check["at_least"] is not None else ""
    bound = bound or f"most {number_text(check['at_most'] or 0, 3)}"
    return f"Its {check['name'].replace('the same', COST)} is {value}, and must be at {bound}."


def _given_or(given: float | None, default: float) -> float:
    return default if given is None else given


def _finite(value: float) -> float:
    return float(min(value, DIVERGED))
