"""The job behind `shred-edge demo`: generate, train, export and test a policy for the double gyre."""

import logging
import shlex
from pathlib import Path
from typing import TypedDict

from shred_edge.api.export import export
from shred_edge.api.generate import generate
from shred_edge.api.train import train
from shred_edge.hil.results import HilSummary
from shred_edge.hil.runner import HilRunner
from shred_edge.hil.testbed import HilSetup
from shred_edge.report.html import Report
from shred_edge.report.verdict import hil_verdict
from shred_runtime.bundle.archive import Bundle

EPOCHS, ROUNDS = 30, 2  # half the default training, to finish in about five minutes
EPISODES = 10
FAULT = "drop=0.5"

log = logging.getLogger(__name__)


class DemoResult(TypedDict):
    """What `demo --json` prints."""

    commands: list[str]  # the command lines that would do the same, one step at a time
    healthy: HilSummary
    failing: HilSummary  # with half the readings lost
    report: str  # the path of the HTML report
    verdict: str  # on both tests, in words


class Announcer:
    """Call it with the words of the command that the next step stands for. It logs and collects them."""

    def __init__(self) -> None:
        self.commands: list[str] = []

    def __call__(self, *words: object) -> None:
        self.commands.append(shlex.join(["shred-edge", *map(str, words)]))
        log.info("\n$ %s", self.commands[-1])


def run_demo(out: Path) -> DemoResult:
    """Run the whole chain in the folder `out`, logging the equivalent command before each step."""
    data, run, policy, report = (out / name for name in ("data", "run", "policy.shred", "report.html"))
    announce = Announcer()
    announce("generate", "gyre", "--preset", "quick", "--fresh", "--out", data)
    generate("gyre", data, preset="quick", fresh=True)
    if report.is_file():
        report.unlink()  # an earlier demo's verdict would outlast a failure of this one

    announce("train", data, "--encoder", "window", "--epochs", EPOCHS, "--rounds", ROUNDS, "--out", run)
    train(data, run, encoder="window", epochs=EPOCHS, rounds=ROUNDS)

    announce("export", run, "--out", policy)
    export(run, policy)

    bundle, link = Bundle.load(policy), HilSetup().link
    announce("hil", policy, "--link", link, "--report", report)
    runner = HilRunner(bundle, EPISODES, landmarks=True)
    healthy = runner.run(HilSetup(link))

    announce("hil", policy, "--link", link, "--fault", FAULT)
    failing = runner.run(HilSetup(link, faults=[FAULT]))

    verdict = hil_verdict([healthy, failing], None, bundle.manifest)
    Report.of_hil(bundle, [healthy, failing], verdict).write(report)
    return DemoResult(
        commands=announce.commands,
        healthy=healthy.summary,
        failing=failing.summary,
        report=str(report),
        verdict=verdict.text,
    )
