"""The table of verdicts in `docs/results/twins.md`: what a twin says of a policy, against the true plant.

python -m benchmarks.accuracy.verdicts --work WORK [--rigs Mixer Tank]

On each rig, five logs of its PID give a twin and a clone. The policies are the clone, the clone after
`improve`, and the clone with its gains changed. Each is exported with the twin, and run on the true rig.
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np

import shred_edge
from shred_edge.api.export import GateError
from shred_edge.closed_loop.policies import PolicyUnderTest
from shred_runtime.bundle.archive import Bundle
from testkit.factories.pid_rigs import COLUMNS, RIGS
from testkit.factories.twins import with_gains

# By name: the factor on the feedback, and a further one on the integrator.
CHANGES = {
    "clone": (1, 1),
    "gain × 1.2": (1.2, 1),
    "gain × 0.9": (0.9, 1),
    "integral × 1.3": (1, 1.3),
    "gain × 0.5": (0.5, 1),
    "gain × 2.5": (2.5, 1),
    "gain × 6": (6, 1),
    "integral × 5": (1, 5),
    "no integral": (1, 0),
}
GOOD, FAILING = (
    (1.1, 0.01),
    (1.25, 0.02),
)  # tracking over the PID's, and offset beyond it over the targets' range


def on_true_rig(rig, new_controller) -> tuple[float, float]:
    """The mean tracking error in twelve unseen runs, eight of them under load, and the lasting offset."""
    runs = [rig.run(100 + index, new_controller(), load=(index % 3 - 1) * rig.load) for index in range(12)]
    held = [
        rig.run(200, new_controller(), 4 * rig.steps, sign * rig.load, np.mean(rig.targets))
        for sign in (-1, 1)
    ]
    if min(map(len, runs)) < rig.steps or min(map(len, held)) < 4 * rig.steps:
        return np.inf, np.inf
    offset = max(abs(np.mean(run[-rig.steps :, 0] - run[-rig.steps :, 1])) for run in held)
    return np.mean([abs(run[:, 0] - run[:, 1]) for run in runs]), offset / np.ptp(rig.targets)


def judge_rig(rig, work: Path) -> list[tuple[str, str]]:
    twin, clone = work / "rig.twin", work / "logged"
    if not twin.exists():
        logs = work / "logs" if (work / "logs").exists() else rig.write_logs(work / "logs")
        print(shred_edge.identify(logs, twin, **COLUMNS)["summary"])
        shred_edge.train(logs, clone, **COLUMNS)
    runs = {name: work / str(index) for index, name in enumerate(CHANGES)}
    for name, factors in CHANGES.items():
        with_gains(clone, runs[name], *factors)
    try:
        print(shred_edge.improve(clone, work / "improved", plant=str(twin))["summary"])
        runs["improved"] = work / "improved"
    except shred_edge.ShredError as error:
        print(error)
    logged, pairs = on_true_rig(rig, rig.pid), []
    for name, run in runs.items():
        (bundle := run.with_suffix(".shred")).unlink(missing_ok=True)
        try:
            described = shred_edge.export(run, bundle, plant=str(twin))
        except GateError as error:
            described = error.description
        error, offset = on_true_rig(
            rig, PolicyUnderTest(Bundle.load(bundle), "litert", "float32").new_function
        )
        figures = np.array([error / logged[0], offset - logged[1]])
        truth = "good" if (figures <= GOOD).all() else "between" if (figures <= FAILING).all() else "fails"
        verdict, reasons = described["closed_loop_verdict"], described["scores"]["assessment"]["reasons"]
        print(
            f"| {type(rig).__name__} | {name} | {figures[0]:.2f} | {figures[1]:.1%} | {truth} | {verdict} |",
            *reasons,
            flush=True,
        )
        pairs.append((truth, verdict))
    return pairs


def main() -> None:
    rigs = {rig.__name__: rig for rig in RIGS}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rigs", nargs="+", choices=rigs, default=list(rigs))
    parser.add_argument("--work", type=Path, required=True)
    args = parser.parse_args()
    counts = Counter(pair for name in args.rigs for pair in judge_rig(rigs[name](), args.work / name))
    for (truth, verdict), count in sorted(counts.items()):
        print(f"{truth} on the true rig, and {verdict} on the twin: {count}")


if __name__ == "__main__":
    main()
