"""Hardware in the loop: the runtime as its own process, with the plant at the far end of real links."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shred_common.progress import track
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.evaluator import ClosedLoopEvaluator, ScoredEpisode, summarise
from shred_edge.closed_loop.plant_lookup import bundle_plant
from shred_edge.closed_loop.policies import PolicyUnderTest, ZeroOrderHoldBaseline, parse_faults
from shred_edge.hil.testbed import HilSetup, HilTestbed, open_testbed
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_sim.faults import Drop, Fault, Sample
from shred_sim.parallel import in_parallel
from shred_sim.plant import Vector
from shred_sim.registry import EpisodeSeed
from shred_sim.rollout import Outcome

__all__ = ["HilResult", "HilRunner", "HilSetup"]

LOSSES = (0.0, 0.1, 0.3, 0.5, 0.7, 0.8, 0.9)


@dataclass(frozen=True)
class Episode:
    outcome: Outcome
    lost_share: float  # of the readings
    missed: int  # commands that did not come in time
    said: dict[str, Any]  # by `run --json`


@dataclass(frozen=True)
class HilResult:
    trials: list[ScoredEpisode]  # the drawn scenarios
    landmarks: list[ScoredEpisode]  # shown in a report, and left out of the figures
    summary: dict[str, Any]


class HilRunner:
    """One bundle on scenarios that played no part in making it."""

    def __init__(
        self, bundle: Bundle, episodes: int, seed: int = 0, landmarks: bool = False, plant: str | None = None
    ) -> None:
        self._bundle, self._episodes = bundle, episodes
        spec = bundle_plant(bundle, plant)
        fixed = [tuple(scenario) for scenario in spec.build().landmarks()] if landmarks else []
        scenarios = enumerate([*[None] * episodes, *fixed])
        self._bench = ClosedLoopEvaluator(
            [EpisodeSpec(spec, EpisodeSeed("test", seed, index), scenario) for index, scenario in scenarios]
        )

    def run(self, setup: HilSetup) -> HilResult:
        faults = parse_faults(self._bundle, setup.faults)
        with open_testbed(self._bundle, setup) as stand:
            cases = track(self._bench.episodes, f"Over {setup.link}", len(self._bench.episodes))
            episodes = [self._episode(case, stand, faults) for case in cases]
        trials, counted = (
            self._bench.with_baselines([e.outcome for e in episodes]),
            episodes[: self._episodes],
        )
        summary = {
            **summarise(trials[: self._episodes]),
            "lost_share": float(np.mean([episode.lost_share for episode in counted])),
            "missed": sum(episode.missed for episode in counted),
            **{key: sum(e.said[key] for e in counted) for key in ("readings", "rejected", "late", "skipped")},
            "modes": dict(sum((Counter(episode.said["modes"]) for episode in counted), Counter[str]())),
            "link": setup.link,
            "real_time": setup.real_time,
            "faults": list(setup.faults),
            "board": setup.board and setup.board.host,
            "engine": stand.host.engine,
            "precision": stand.host.precision,
        }
        return HilResult(trials[: self._episodes], trials[self._episodes :], summary)

    def sweep(self, setup: HilSetup) -> dict[str, Any]:
        """The paper's ablation: mean cost against the probability of losing a reading. It uses no links."""
        chosen = load_verified_runner(self._bundle, setup.precision, setup.engine).engine
        others, costs = parse_faults(self._bundle, setup.faults), {}
        cases = self._bench.episodes[: self._episodes]
        for name, kind in ("forecast", PolicyUnderTest), ("hold", ZeroOrderHoldBaseline):
            contenders = [
                kind(self._bundle, chosen.name, chosen.precision, [*others, Drop(p)]) for p in LOSSES
            ]
            costs[name] = [
                float(np.mean([outcome.cost for outcome in in_parallel(each, cases, f"{name}, drop={p}")]))
                for p, each in zip(LOSSES, contenders, strict=True)
            ]
        return {"drop": list(LOSSES), **costs}

    def _episode(self, case: EpisodeSpec, stand: HilTestbed, faults: Sequence[Fault]) -> Episode:
        sent = []
        with stand.connected() as (exchange, runtime):

            def policy(sample: Sample) -> Vector:
                sent.append(sample.values)
                return exchange(sample)

            outcome = case.score(case.stamped_driver(policy, faults))
            return Episode(outcome, float(np.isnan(sent).mean()), exchange.missed, runtime.stop())
