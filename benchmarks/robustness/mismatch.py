"""How soon the runtime warns that a rig has changed, and whether it ever warns of a healthy one.

    python -m benchmarks.robustness.mismatch BUNDLE [--plant PLANT] [--expert FILE.py:NAME]

Each fault begins a third of the way through an unseen episode. A healthy run is ten episodes long.
"""

import argparse
import logging
from pathlib import Path

import numpy as np

from shred_edge.closed_loop.plants.plant_lookup import bundle_plant
from shred_edge.report.text import table
from shred_runtime.bundle.archive import Bundle
from testkit.factories.changed_rigs import FAULTS, steps_to_warning

HEALTHY_HORIZONS = 10


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle", type=Path)
    parser.add_argument("--plant")
    parser.add_argument("--expert")
    parser.add_argument("--episodes", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    bundle = Bundle.load(args.bundle)
    spec, episodes = bundle_plant(bundle, args.plant, args.expert), range(args.episodes)
    rows, long = (
        [("Rig", "Runs with a warning", "Median steps", "Most")],
        HEALTHY_HORIZONS * spec.build().steps,
    )
    cases = {"healthy": {"steps": long}, "healthy, a tenth lost": {"drop": 0.1}} | {
        k: {"fault": k} for k in FAULTS
    }
    for name, case in cases.items():
        delays = [steps_to_warning(bundle, spec, args.seed, index, **case) for index in episodes]
        found = [delay for delay in delays if delay is not None]
        timing = (f"{np.median(found):g}", str(max(found))) if found else ("", "")
        rows.append((name, f"{len(found)} of {len(delays)}", *timing))
    print(table(rows))


if __name__ == "__main__":
    main()
