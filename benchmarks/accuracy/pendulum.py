"""Default training on recordings of a real pendulum, scored on the last two, which it never sees.

python benchmarks/accuracy/pendulum.py RECORDINGS --work WORK
"""

import argparse
import time
from pathlib import Path

import shred_edge

SENSORS, CONTROL = ["target_theta", "target_alpha", "theta", "alpha"], "control_output"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--work", type=Path, required=True)
    args = parser.parse_args()
    files, run, bundle = sorted(args.recordings.glob("*.csv")), args.work / "run", args.work / "policy.shred"

    start = time.monotonic()
    shred_edge.train(files[:-2], run, sensors=SENSORS, controls=[CONTROL], window=50)
    print(f"Trained in {time.monotonic() - start:.0f} s")
    shred_edge.export(run, bundle)
    for precision in ("float32", "int8"):
        errors = shred_edge.evaluate(bundle, files[-2:], precision=precision)["errors"]
        print(precision, {name: f"{error['relative_l2']:.2%}" for name, error in errors.items()})


if __name__ == "__main__":
    main()
