"""The policy's figures in docs/results/cylinder.md, with and without recovery episodes.

    OMP_NUM_THREADS=1 LOKY_MAX_CPU_COUNT=1 python benchmarks/accuracy/cylinder.py lab --work WORK

Data and bundles are kept in WORK, so a rerun goes on where the last one stopped. Times are the processor
time of this process, so they are complete only with one worker, and only for work that this run did.
"""

import argparse
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import numpy as np

import shred_edge
from shred_data.dataset import read_demonstrations
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.evaluator import ScoredEpisode, summarise
from shred_edge.closed_loop.policies import PolicyUnderTest, parse_faults
from shred_edge.report.text import table
from shred_export.bundle import build_bundle
from shred_runtime.bundle.archive import Bundle
from shred_sim.plant import Vector
from shred_sim.registry import PRESETS, EpisodeSeed, PlantSpec
from shred_sim.rollout import Outcome, idle
from shred_train.run_folder import Run

SCENARIOS, UNSEEN_SEED = 12, 1
FAULTS = {
    "sensors off from t = 3": "outage=2.5",  # an episode's clock starts after the burn-in
    "half the readings lost": "drop=0.5",
    "2% noise": "noise=0.02",
    "readings two steps late": "delay=2",
}
STALL = range(15, 20)


class StalledActuators(PolicyUnderTest):
    """A policy whose actuators do nothing during the steps `STALL`, without its being told."""

    def __call__(self, case: EpisodeSpec) -> Outcome:
        controller = self.controller()
        working = (step not in STALL for step in count())

        def policy(reading: Vector) -> Vector:
            return controller.step(reading) * next(working)

        return case.score(case.driver(policy, self.faults))


class UnseenScenarios:
    """Scenarios that training never saw. Their expert episodes serve offline and in closed loop alike."""

    def __init__(self, spec: PlantSpec, folder: Path) -> None:
        self.folder, self._baselines = folder, []
        shred_edge.generate(
            spec.name, folder, preset=spec.preset, clean=SCENARIOS, disturbed=0, seed=UNSEEN_SEED
        )
        self.cases = [
            EpisodeSpec(spec, EpisodeSeed("demonstrate", UNSEEN_SEED, index)) for index in range(SCENARIOS)
        ]
        for case, episode in zip(
            self.cases, read_demonstrations(sorted(folder.glob("*[0-9].npz"))), strict=True
        ):
            commands = iter(episode.controls["control"].load())
            expert = case.score(lambda *_, commands=commands: next(commands))
            self._baselines.append((expert, case.score(idle(spec.build()))))

    def run(self, policy: PolicyUnderTest) -> list[ScoredEpisode]:
        return [
            ScoredEpisode(case, policy(case), *others)
            for case, others in zip(self.cases, self._baselines, strict=True)
        ]


def bundle_from(episodes: list[Path], folder: Path, seed: int) -> Path:
    """Train and export a bundle in `folder`, unless an earlier run has."""
    if not (folder / "run").exists():
        with timed(f"Training {folder.name}"):
            shred_edge.train(episodes, folder / "run", seed=seed)
    if not (folder / "policy.shred").exists():
        build_bundle(Run.load(folder / "run"), folder / "policy.shred").write(folder / "policy.shred")
    return folder / "policy.shred"


def offline(bundle: Path, unseen: Path) -> dict[str, str]:
    """Return the table's rows of offline errors."""
    errors = shred_edge.evaluate(bundle, unseen, precision="float32")["errors"]
    return {
        f"{title} error (relative L2)": "{mean_relative:.3%} ({relative_l2:.3%})".format(**errors[name])
        for title, name in (("Control", "control"), ("Velocity", "state"), ("Forecast", "forecast"))
    }


def closed_loop(path: Path, unseen: UnseenScenarios) -> dict[str, str]:
    """Return the table's rows of closed-loop costs, without faults and with each."""
    bundle = Bundle.load(path)
    trials = unseen.run(PolicyUnderTest(bundle, "litert", "float32"))
    healthy, least = summarise(trials), min(summarise([trial])["gain_kept"] for trial in trials)
    rows = {"Gain kept (least)": f"{healthy['gain_kept']:.2%} ({least:.2%})"}
    for name in ("cost", "dissipation", "drag"):
        means = healthy.get(name) or {driver: found[name] for driver, found in healthy["measures"].items()}
        rows[f"{name.title()}: policy, expert, none"] = ", ".join(f"{mean:.5g}" for mean in means.values())
    others = {
        title: PolicyUnderTest(bundle, "litert", "float32", parse_faults(bundle, [fault]))
        for title, fault in FAULTS.items()
    }
    others |= {"actuators stalled": StalledActuators(bundle, "litert", "float32")}
    for title, policy in others.items():
        faulty = unseen.run(policy)
        worst = max(one.policy.cost / other.policy.cost for one, other in zip(faulty, trials, strict=True))
        ratio = summarise(faulty)["cost"]["policy"] / healthy["cost"]["policy"]
        rows[f"Cost ÷ fault-free, {title} (worst)"] = f"{ratio:.4f} ({worst:.4f})"
    return rows


@contextmanager
def timed(title: str) -> Iterator[None]:
    start = time.process_time()
    yield
    print(f"{title}: {time.process_time() - start:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("preset", choices=PRESETS)
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--seed", type=int, default=0, help="of training")
    parser.add_argument("--episodes", choices=("all", "clean"), nargs="+", default=["all", "clean"])
    args = parser.parse_args()
    work, spec = args.work / args.preset, PlantSpec("cylinder", args.preset)

    with timed("Demonstrations"):
        shred_edge.generate("cylinder", work / "data", preset=args.preset)
    with timed("Unseen episodes"):
        unseen = UnseenScenarios(spec, work / "unseen")
    print("Their angles:", np.sort(np.ravel([case.scenario() for case in unseen.cases])).round(2))

    paths = sorted((work / "data").glob("*.npz"))
    clean = [path for path in paths if not read_demonstrations([path])[0].origin["disturbed"]]
    columns = {}
    for name in args.episodes:
        bundle = bundle_from(paths if name == "all" else clean, work / f"{name}-{args.seed}", args.seed)
        columns[name] = offline(bundle, unseen.folder) | closed_loop(bundle, unseen)
    rows = [(row, *(column[row] for column in columns.values())) for row in columns[args.episodes[0]]]
    print(table([("Episodes", *columns), *rows]))


if __name__ == "__main__":
    main()
