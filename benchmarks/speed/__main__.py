"""The figures of docs/results/speed.md: the runtime beside other runtimes and lower bounds.

    python -m benchmarks.speed [compute] [decode] [links] [kilohertz] [process]

Run it from the checkout, on Linux, with Mosquitto installed and nothing else running.
"""

import argparse
import os
import tempfile
from importlib import import_module
from pathlib import Path

PARTS = ("compute", "decode", "links", "kilohertz", "process")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--length", type=float, default=1.0, help="scales how long each part runs")
    args = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"  # before NumPy and torch are imported
    with tempfile.TemporaryDirectory() as work:
        for part in args.parts:
            print(f"\n## {part}\n", flush=True)
            import_module(f"benchmarks.speed.{part}").main(Path(work), args.length)


if __name__ == "__main__":
    main()
