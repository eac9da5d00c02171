"""The figures of docs/results/speed.md: the runtime beside other runtimes and lower bounds.

    python -m benchmarks.speed [compute] [decode] [links] [udp_modbus] [kilohertz] [process] [step] [chips]

Run it from the checkout, on Linux, with Mosquitto installed and nothing else running. `step` and `chips` time
generated C, beside each peer that is given.
"""

import argparse
import os
import tempfile
from importlib import import_module
from pathlib import Path

PARTS = ("compute", "decode", "links", "udp_modbus", "kilohertz", "process", "step", "chips")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--length", type=float, default=1.0, help="scales how long each part runs")
    parser.add_argument("--rtneural", type=Path, metavar="FOLDER", help="a checkout of RTNeural. Needs Eigen")
    parser.add_argument("--peers-python", type=Path, help="a Python that has emx-onnx-cgen and tflite-micro")
    args = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"  # before NumPy and torch are imported
    with tempfile.TemporaryDirectory() as work:
        for part in args.parts:
            print(f"\n## {part}\n", flush=True)
            peers = [args.rtneural, args.peers_python] if part in ("step", "chips") else []
            import_module(f"benchmarks.speed.{part}").main(Path(work), args.length, *peers)


if __name__ == "__main__":
    main()
