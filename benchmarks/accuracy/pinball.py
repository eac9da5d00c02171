"""The policy's figures in docs/results/pinball.md, and what recovery episodes and jitter add to them.

    OMP_NUM_THREADS=1 LOKY_MAX_CPU_COUNT=1 python -m benchmarks.accuracy.pinball quick --work WORK

Run it from the top of the repository. Data and bundles are kept in WORK, so a rerun goes on where the last
one stopped. Times are the processor time of this process, and so complete only with one worker.
"""

import argparse
from pathlib import Path
from typing import Any

import shred_edge
from benchmarks.accuracy.cylinder import StalledActuators, timed
from shred_data.dataset import read_demonstrations
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.evaluator import ClosedLoopEvaluator, summarise
from shred_edge.closed_loop.policies import PolicyUnderTest, parse_faults
from shred_edge.report.text import table
from shred_runtime.bundle.archive import Bundle
from shred_sim.registry import PRESETS, EpisodeSeed, PlantSpec

SCENARIOS = 20
VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "no-recovery": {},
    "no-jitter": {"jitter": {}},
    "stateful": {"encoder": "stateful"},
}
FAULTS = {
    "2% noise": "noise=0.02",
    "half the readings lost": "drop=0.5",
    "sensors off from t = 30": "outage=30",
}


def column(variant: str, work: Path, seed: int, evaluator: ClosedLoopEvaluator) -> dict[str, str]:
    """Train and export one of `VARIANTS`, unless an earlier run has, and return its closed-loop rows."""
    folder, paths = work / f"{variant}-{seed}", sorted((work / "data").glob("*.npz"))
    if variant == "no-recovery":
        paths = [path for path in paths if not read_demonstrations([path])[0].origin["disturbed"]]
    if not (folder / "run").exists():
        with timed(f"Training {folder.name}"):
            shred_edge.train(paths, folder / "run", seed=seed, **VARIANTS[variant])
    if not (folder / "policy.shred").exists():
        shred_edge.export(folder / "run", folder / "policy.shred")
    return closed_loop(Bundle.load(folder / "policy.shred"), evaluator)


def closed_loop(bundle: Bundle, evaluator: ClosedLoopEvaluator) -> dict[str, str]:
    """Return the costs, and the share of the expert's gain that is kept under each fault."""
    trials = evaluator.run(PolicyUnderTest(bundle, "litert", "float32"), "Closed loop")
    healthy = summarise(trials)
    rows = {f"Cost, {driver}": f"{cost:.4g}" for driver, cost in healthy["cost"].items()}
    rows["Gain kept"] = f"{healthy['gain_kept']:.1%}"
    rows["In the worst scenario"] = f"{min(summarise([trial])['gain_kept'] for trial in trials):.1%}"
    others = {
        title: PolicyUnderTest(bundle, "litert", "float32", parse_faults(bundle, [fault]))
        for title, fault in FAULTS.items()
    }
    others["actuators stalled"] = StalledActuators(bundle, "litert", "float32")
    for title, policy in others.items():
        rows[f"With {title}"] = f"{summarise(evaluator.run(policy, title))['gain_kept']:.1%}"
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("preset", choices=PRESETS)
    parser.add_argument("--plant", choices=("pinball", "pinball-fixed"), default="pinball")
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--seed", type=int, default=0, help="of training")
    parser.add_argument("--variants", choices=VARIANTS, nargs="+", default=list(VARIANTS))
    args = parser.parse_args()
    work, spec = args.work / f"{args.plant}-{args.preset}", PlantSpec(args.plant, args.preset)

    with timed("Demonstrations"):
        shred_edge.generate(args.plant, work / "data", preset=args.preset)
    evaluator = ClosedLoopEvaluator(
        [EpisodeSpec(spec, EpisodeSeed("test", 0, index)) for index in range(SCENARIOS)]
    )
    columns = [column(variant, work, args.seed, evaluator) for variant in args.variants]
    print(table([("", *args.variants), *((row, *(each[row] for each in columns)) for row in columns[0])]))


if __name__ == "__main__":
    main()
