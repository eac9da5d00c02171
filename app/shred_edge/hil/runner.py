"""Play episodes against the runtime as a process of its own, over real links, and score them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shred_common.limits import MAX_EPISODES, check_at_most
from shred_common.progress import track
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.evaluator import ClosedLoopEvaluator, ScoredEpisode, summarise
from shred_edge.closed_loop.plants.plant_lookup import bundle_plant
from shred_edge.closed_loop.policies import PolicyUnderTest, ZeroOrderHoldBaseline, parse_faults
from shred_edge.closed_loop.verdict import gate
from shred_edge.closed_loop.verdict.assessment import Assessor, check_thresholds
from shred_edge.closed_loop.verdict.load_trials import stated_setpoints
from shred_edge.closed_loop.verdict.thresholds import Thresholds
from shred_edge.hil.firmware.testbed import FirmwareTestbed, open_firmware
from shred_edge.hil.results import DropSweep, HilSummary, OptionalParts
from shred_edge.hil.testbed import HilSetup, HilTestbed, open_testbed
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_sim.faults import Drop, Fault, Sample
from shred_sim.parallel import in_parallel
from shred_sim.plant import Vector
from shred_sim.registry import EpisodeSeed
from shred_sim.rollout import Outcome

SWEEP_DROP_PROBABILITIES = (0.0, 0.1, 0.3, 0.5, 0.7, 0.8, 0.9)


@dataclass(frozen=True)
class HilResult:
    """The summary of a test, and the episodes behind it for a report to plot."""

    episodes: list[ScoredEpisode]  # on the drawn scenarios
    landmarks: list[ScoredEpisode]  # on the plant's fixed scenarios, which the summary leaves out
    summary: HilSummary
    setpoints: Mapping[str, str] = field(default_factory=dict)  # by reading


@dataclass(frozen=True)
class _PlayedEpisode:
    """One episode's outcome, and what was counted at each end of the links."""

    outcome: Outcome
    lost_share: float  # of the readings
    missed: int  # commands that did not come in time
    runtime_counts: Mapping[str, Any]  # as `run --json` prints them


class HilRunner:
    """Tests one bundle, under any number of setups, on scenarios that played no part in making it.

    Construction runs the baselines, which takes time. With `landmarks`, the plant's fixed scenarios are
    played after the `episodes` drawn ones. `plant` is "FILE.py:NAME", for a user's plant.
    """

    def __init__(
        self,
        bundle: Bundle,
        episodes: int,
        seed: int = 0,
        landmarks: bool = False,
        plant: str | None = None,
        expert: str | None = None,
    ) -> None:
        check_at_most("hil", episodes, MAX_EPISODES, "episodes")
        self._bundle = bundle
        self._plant = spec = bundle_plant(bundle, plant, expert)
        scenarios: list[tuple[float, ...] | None] = [None] * episodes  # None: drawn from the seed
        if landmarks:
            scenarios += [tuple(scenario) for scenario in spec.build().landmarks()]
        self._evaluator = ClosedLoopEvaluator(
            [EpisodeSpec(spec, EpisodeSeed("test", seed, i), fixed) for i, fixed in enumerate(scenarios)]
        )
        self._drawn_count = sum(episode.landmark is None for episode in self._evaluator.episodes)

    def run(self, setup: HilSetup, *, sweep: bool = False, thresholds: Thresholds | None = None) -> HilResult:
        """Play every episode over the links of `setup`, each with a fresh runtime.

        `sweep` adds the cost against lost readings. The verdict's further trials use no links.
        """
        thresholds = thresholds or Thresholds()
        check_thresholds(thresholds, self._plant)
        faults, specs = parse_faults(self._bundle, setup.faults), self._evaluator.episodes
        with (open_firmware if setup.target else open_testbed)(self._bundle, setup) as testbed:
            played = [
                _play(spec, testbed, faults)
                for spec in track(specs, f"Over {setup.target or setup.link}", len(specs))
            ]
        scored = self._evaluator.with_baselines([episode.outcome for episode in played])
        drawn, landmarks = scored[: self._drawn_count], scored[self._drawn_count :]
        counted = played[: self._drawn_count]
        counts = [episode.runtime_counts for episode in counted]
        scores = summarise(drawn)
        engine = load_verified_runner(self._bundle, testbed.precision).engine
        policy = PolicyUnderTest(self._bundle, engine.name, engine.precision, rig=setup.rig)
        assessment = Assessor(policy, self._plant, thresholds).assess(drawn)
        optional: OptionalParts = {"sweep": self._sweep(setup, faults)} if sweep else {}
        passed = gate.passes_hil(scores, thresholds.max_ratio) and not assessment["refused"]
        if isinstance(testbed, FirmwareTestbed):
            optional["target"] = testbed.summary()
            passed &= optional["target"]["keeps_period"] is not False
        summary: HilSummary = {
            **scores,
            "passed": passed,
            "closed_loop_verdict": assessment["verdict"],
            "assessment": assessment,
            "lost_share": float(np.mean([episode.lost_share for episode in counted])),
            "missed": sum(episode.missed for episode in counted),
            "readings": sum(each["readings"] for each in counts),
            "rejected": sum(each["rejected"] for each in counts),
            "late": sum(each["late"] for each in counts),
            "skipped": sum(each["skipped"] for each in counts),
            "modes": dict(sum((Counter(each["modes"]) for each in counts), Counter[str]())),
            "link": setup.link,
            "real_time": setup.real_time,
            "faults": list(setup.faults),
            "board": setup.board.host if setup.board else None,
            "engine": testbed.engine,
            "precision": testbed.precision,
            **optional,
        }
        return HilResult(drawn, landmarks, summary, stated_setpoints(self._bundle.manifest, self._plant))

    def _sweep(self, setup: HilSetup, faults: Sequence[Fault]) -> DropSweep:
        """Measure mean cost against the probability of losing a reading, on top of `faults`.

        These episodes use no links, so that they can run in parallel.
        """
        engine = load_verified_runner(self._bundle, setup.precision, setup.engine).engine
        specs = self._evaluator.episodes[: self._drawn_count]

        def mean_cost(kind: type[PolicyUnderTest], label: str, drop: float) -> float:
            policy = kind(self._bundle, engine.name, engine.precision, [*faults, Drop(drop)], setup.rig)
            outcomes = in_parallel(policy, specs, f"{label}, drop={drop}")
            return float(np.mean([outcome.cost for outcome in outcomes]))

        drops = list(SWEEP_DROP_PROBABILITIES)
        return {
            "drop": drops,
            "forecast": [mean_cost(PolicyUnderTest, "forecast", drop) for drop in drops],
            "hold": [mean_cost(ZeroOrderHoldBaseline, "hold", drop) for drop in drops],
        }


def _play(
    episode: EpisodeSpec, testbed: HilTestbed | FirmwareTestbed, faults: Sequence[Fault]
) -> _PlayedEpisode:
    sent, rig = [], testbed.setup.rig
    with testbed.connected() as (exchange, runtime):

        def policy(sample: Sample) -> Vector:
            sent.append(sample.values)
            if rig and not testbed.setup.target:  # generated C takes readings that are already scaled
                sample = Sample(sample.step, rig.raw(sample.values))
            return rig.control(exchange(sample)) if rig else exchange(sample)

        outcome = episode.score(episode.stamped_driver(policy, faults))
        return _PlayedEpisode(outcome, float(np.isnan(sent).mean()), exchange.missed, runtime.stop())
