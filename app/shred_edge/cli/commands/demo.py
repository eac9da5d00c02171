import logging
import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

import shred_edge
from shred_edge.cli.options.common import add_json, show
from shred_edge.report.cost_tables import cost_rows, setup_title
from shred_edge.report.text import table
from shred_runtime.bundle.archive import Bundle

EPOCHS, ROUNDS = 30, 2  # half the default, to finish in about five minutes
EPISODES = 10
FAULT = "drop=0.5"

log = logging.getLogger(__name__)


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("demo"), metavar="DIR", help="default: demo")
    add_json(parser)


def main(args: Namespace) -> int:
    from shred_edge.hil.runner import HilRunner, HilSetup
    from shred_edge.report.html import Report

    data, run, policy, report = (args.out / name for name in ("data", "run", "policy.shred", "report.html"))
    commands = []

    def stand_for(*words: object) -> None:
        commands.append(shlex.join(["shred-edge", *map(str, words)]))
        log.info("\n$ %s", commands[-1])

    stand_for("generate", "gyre", "--preset", "quick", "--fresh", "--out", data)
    shred_edge.generate("gyre", data, preset="quick", fresh=True)
    stand_for("train", data, "--epochs", EPOCHS, "--rounds", ROUNDS, "--out", run)
    shred_edge.train(data, run, epochs=EPOCHS, rounds=ROUNDS)
    stand_for("export", run, "--out", policy)
    shred_edge.export(run, policy)

    bundle, (healthy, failing) = Bundle.load(policy), (HilSetup(), HilSetup(faults=[FAULT]))
    stand_for("hil", policy, "--link", healthy.link, "--report", report)
    loop = HilRunner(bundle, EPISODES, landmarks=True)
    results = [loop.run(healthy)]
    stand_for("hil", policy, "--link", failing.link, "--fault", FAULT)
    results.append(loop.run(failing))
    Report.of_bundle(bundle, results).write(report)

    summaries = [result.summary for result in results]
    costs = table(cost_rows({setup_title(summary): summary for summary in summaries}))
    text = "\n".join(
        ["", "The demo stood for:", *(f"  {line}" for line in commands), "", costs, "", f"See {report}"]
    )
    show(
        args,
        {"commands": commands, "healthy": summaries[0], "failing": summaries[1], "report": str(report)},
        text,
    )
    return 0 if all(summary["passed"] for summary in summaries) else 1
