"""Closed-loop cost under each fault, beside holding the last value.

python benchmarks/accuracy/faults.py demo/policy.shred

It ends with status 1 if a fault costs over 1.10 times the fault-free cost, or a stuck sensor over 1.25.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.plant_lookup import bundle_plant
from shred_edge.closed_loop.policies import PolicyUnderTest, ZeroOrderHoldBaseline, parse_faults
from shred_runtime.bundle.archive import Bundle
from shred_sim.parallel import in_parallel
from shred_sim.registry import EpisodeSeed

FAULTS = ["drop=0.5", "outage=3.0", "gap=1.0", "delay=2", "noise=0.02", "spike=0.05"]
MAX_RATIO, MAX_RATIO_STUCK = 1.10, 1.25  # times the fault-free cost
DIVERGED_RATIO = 1000  # likewise. No control at all costs about 12


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("bundle", type=Path)
    parser.add_argument("--episodes", type=int, default=30)
    args = parser.parse_args()
    bundle = Bundle.load(args.bundle)
    cases = [
        EpisodeSpec(bundle_plant(bundle), EpisodeSeed("test", 0, index)) for index in range(args.episodes)
    ]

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
    if missed:
        sys.exit(f"Over the limit: {', '.join(missed)}")


def ratio(costs: np.ndarray, base: np.ndarray) -> str:
    """Format the mean cost over the fault-free one, or say in how many scenarios the policy diverges."""
    if diverged := int((costs > DIVERGED_RATIO * base).sum()):
        return f"diverges in {diverged} of {len(costs)}"
    return f"{costs.mean() / base.mean():.3f}"


if __name__ == "__main__":
    main()
