"""The job behind `shred-edge hil`: test a bundle over real links, and write the report."""

from pathlib import Path

from shred_edge.closed_loop.policies import parse_faults
from shred_edge.hil.runner import HilResult, HilRunner
from shred_edge.hil.testbed import HilSetup
from shred_edge.report.html import Report
from shred_runtime.bundle.archive import Bundle


def run_hil(
    bundle: Bundle,
    setup: HilSetup,
    *,
    episodes: int,
    seed: int,
    plant: str | None,
    sweep: bool,
    max_ratio: float | None,
    report: Path | None,
) -> HilResult:
    """Run one hardware-in-the-loop test. The keywords are the command's options of the same names."""
    parse_faults(bundle, setup.faults)  # refuse a mistake now, before the baselines take their time
    runner = HilRunner(bundle, episodes, seed, landmarks=report is not None, plant=plant)
    result = runner.run(setup, sweep=sweep, max_ratio=max_ratio)
    if report:
        Report.of_bundle(bundle, [result]).write(report)
    return result
