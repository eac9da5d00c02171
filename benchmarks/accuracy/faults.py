"""Closed-loop cost under each fault, beside holding the last value.

python benchmarks/accuracy/faults.py demo/policy.shred

It ends with status 1 if a fault costs over 1.10 times the fault-free cost, or a stuck sensor over 1.25.
With --heavy-loss it compares 50%, 70% and 90% loss with no control instead, and fails if one costs more.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.plants.plant_lookup import bundle_plant
from shred_edge.closed_loop.policies import PolicyUnderTest, ZeroOrderHoldBaseline, parse_faults
from shred_runtime.bundle.archive import Bundle
from shred_sim import rollout
from shred_sim.parallel import in_parallel
from shred_sim.registry import EpisodeSeed

FAULTS = ["drop=0.5", "outage=3.0", "gap=1.0", "delay=2", "noise=0.02", "spike=0.05"]
HEAVY_LOSSES = ["drop=0.5", "drop=0.7", "drop=0.9"]
MAX_RATIO, MAX_RATIO_STUCK = 1.10, 1.25  # times the fault-free cost
DIVERGED_RATIO = 1000  # likewise. No control at all costs about 12


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("bundle", type=Path)
    parser.add_argument("--episodes", type=int, default=30)
    parser.add_argument("--plant", help="FILE.py:NAME, for a plant of your own")
    parser.add_argument("--heavy-loss", action="store_true")
    args = parser.parse_args()
    bundle = Bundle.load(args.bundle)
    plant = bundle_plant(bundle, args.plant)
    cases = [EpisodeSpec(plant, EpisodeSeed("test", 0, index)) for index in range(args.episodes)]
    if missed := (heavy_loss if args.heavy_loss else each_fault)(bundle, cases):
        sys.exit(f"Over the limit: {', '.join(missed)}")


def heavy_loss(bundle: Bundle, cases: list[EpisodeSpec]) -> list[str]:
    """Print costs as a share of no control's, and how the loop goes safe. Return the losses that fail."""
    idle = np.array([case.score(rollout.idle(case.plant.build())).cost for case in cases])
    print("| Fault | Mean | Worst scenario | Scenarios over 1 | Go safe | Median step | Resumptions |")
    print("| --- " * 7 + "|")
    missed = []
    for spec in HEAVY_LOSSES:
        policy = PolicyUnderTest(bundle, "litert", "float32", parse_faults(bundle, [spec]))
        outcomes, ticks = zip(*in_parallel(policy.run_episode, cases, spec), strict=True)
        costs = np.array([outcome.cost for outcome in outcomes])
        safe = [np.array([tick.mode == "safe" for tick in episode]) for episode in ticks]
        first = [steps.argmax() for steps in safe if steps.any()]
        median = f"{np.median(first):.0f}" if first else ""
        resumptions = np.mean([(steps[:-1] & ~steps[1:]).sum() for steps in safe])
        print(
            f"| `{spec}` | {costs.mean() / idle.mean():.3g} | {(costs / idle).max():.3g} "
            f"| {(costs > idle).sum()} | {len(first)} | {median} | {resumptions:.1f} |",
            flush=True,
        )
        if costs.mean() > idle.mean():
            missed.append(spec)
    return missed


def each_fault(bundle: Bundle, cases: list[EpisodeSpec]) -> list[str]:
    """Print each fault's cost as a multiple of the fault-free cost. Return the faults over their limit."""
    healthy, ticks = zip(
        *in_parallel(PolicyUnderTest(bundle, "litert", "float32").run_episode, cases, "Healthy"), strict=True
    )
    base = np.array([outcome.cost for outcome in healthy])
    verdicts = [verdict for episode in ticks for tick in episode for verdict in tick.verdicts]
    rejected = len(verdicts) - verdicts.count("good")
    print(f"Fault-free cost {base.mean():.4g}, with {rejected} of {len(verdicts)} readings rejected\n")
    print("| Fault | Ours | Worst scenario | Holding the last value |\n| --- | --- | --- | --- |")
    missed = []
    for spec in [*FAULTS, *(f"stuck={name}" for name in bundle.manifest.sensors)]:
        policies = (
            kind(bundle, "litert", "float32", parse_faults(bundle, [spec]))
            for kind in (PolicyUnderTest, ZeroOrderHoldBaseline)
        )
        ours, baseline = (np.array([each.cost for each in in_parallel(one, cases, spec)]) for one in policies)
        print(
            f"| `{spec}` | {ratio(ours, base)} | {(ours / base).max():.2f} | {ratio(baseline, base)} |",
            flush=True,
        )
        if ours.mean() > (MAX_RATIO if spec in FAULTS else MAX_RATIO_STUCK) * base.mean():
            missed.append(spec)
    return missed


def ratio(costs: np.ndarray, base: np.ndarray) -> str:
    """Format the mean cost over the fault-free one, or say in how many scenarios the policy diverges."""
    if diverged := int((costs > DIVERGED_RATIO * base).sum()):
        return f"diverges in {diverged} of {len(costs)}"
    return f"{costs.mean() / base.mean():.3f}"


if __name__ == "__main__":
    main()
