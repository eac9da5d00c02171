"""The `selftest` job: check that a release computes the right numbers on this board, and fast enough.

The previous release is still controlling the rig, so no link is opened.
"""

import logging
import time
from logging.handlers import BufferingHandler

import numpy as np

from shred_common.errors import ShredError
from shred_deploy.shared import rig_secrets
from shred_deploy.shared.layout import BUNDLE, PRIVATE, REQUESTS, Release
from shred_deploy.shared.results import SelfTestResult
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.handover import supervise
from shred_runtime.control.supervisor import Supervisor
from shred_runtime.inference.engine_selection import golden_error, load_verified_runner
from shred_runtime.session import Session

MAX_STEP_SHARE = 0.8  # of a period. The rest is for validating readings, and for the links


def main(release: Release) -> SelfTestResult:
    """Choose the engine and the precision, and measure them. Raises ShredError if the release is unfit."""
    spec, bundle = release.spec, Bundle.load(release.folder / BUNDLE)
    captured = BufferingHandler(capacity=1000)
    logging.getLogger().addHandler(captured)
    runner = load_verified_runner(bundle, spec.precision, spec.engine, may_compile=True)
    supervisor = supervise(runner, rig_secrets.load(release.folder / PRIVATE), spec.shadow)
    record_path = release.folder / "unwritten.mcap" if spec.record_bytes else None
    # Never run: building it checks the settings.
    Session(supervisor, record_path, lockstep=spec.lockstep, address=str(REQUESTS))

    step_s, period_s = _step_time(supervisor), bundle.manifest.period_s
    if step_s > MAX_STEP_SHARE * period_s and not spec.lockstep:
        raise ShredError(
            f"A step takes {1000 * step_s:.3g} ms here, and the period is {1000 * period_s:g} ms. "
            "Train with a longer period, a shorter window or a smaller network, or use a faster board."
        )
    return {
        "engine": runner.engine.name,
        "precision": runner.engine.precision,
        "golden_error": golden_error(runner),
        "step_s": step_s,
        "period_s": period_s,
        "warnings": [record.getMessage() for record in captured.buffer],
    }


def _step_time(supervisor: Supervisor) -> float:
    """The 90th percentile of a step, in CPU time, since the previous release competes for the processor."""
    runner, times = supervisor.runner, []
    for reading in runner.bundle.arrays("golden")["readings"]:
        start_s = time.thread_time()
        supervisor.actuators.command(runner.act(reading))
        runner.advance()
        times.append(time.thread_time() - start_s)
    return float(np.percentile(times, 90))
