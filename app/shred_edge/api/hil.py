"""The job behind `shred-edge hil`: test a bundle over real links, and write the report."""

from pathlib import Path

from shred_common.atomic import check_writable
from shred_edge.closed_loop.policies import parse_faults
from shred_edge.closed_loop.verdict.thresholds import Thresholds
from shred_edge.hil.firmware.testbed import check_target
from shred_edge.hil.results import HilSummary
from shred_edge.hil.runner import HilRunner
from shred_edge.hil.testbed import HilSetup
from shred_edge.report.html import Report
from shred_edge.report.verdict import Verdict, hil_verdict
from shred_runtime.bundle.archive import Bundle


def run_hil(
    bundle: Bundle,
    setup: HilSetup,
    *,
    episodes: int,
    plant: str | None,
    report: Path | None,
    expert: str | None = None,
    seed: int = 0,
    sweep: bool = False,
    thresholds: Thresholds | None = None,
) -> tuple[HilSummary, Verdict]:
    """Run one hardware-in-the-loop test. The keywords are the command's options of the same names."""
    thresholds = thresholds or Thresholds()
    parse_faults(bundle, setup.faults)  # refuse a mistake now, before the baselines take their time
    if setup.target is not None:
        check_target(setup.target)
    runner = HilRunner(bundle, episodes, seed, landmarks=report is not None, plant=plant, expert=expert)
    if report:
        check_writable(report)  # to find out after the test would lose its result
    result = runner.run(setup, sweep=sweep, thresholds=thresholds)
    verdict = hil_verdict([result], thresholds.max_ratio, bundle.manifest)
    if report:
        Report.of_hil(bundle, [result], verdict).write(report)
    return result.summary, verdict
