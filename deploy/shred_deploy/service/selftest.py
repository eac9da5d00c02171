"""Before the switch: is this release right on this very machine, and fast enough? It opens no link."""

import logging
import time
from logging.handlers import BufferingHandler
from typing import Any

import numpy as np

from shred_common.errors import ShredError
from shred_deploy.shared import rig_secrets
from shred_deploy.shared.layout import BUNDLE, PRIVATE, Release
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.supervisor import Supervisor
from shred_runtime.inference.engine_selection import golden_error, load_verified_runner
from shred_runtime.session import Session

MOST_OF_A_PERIOD = 0.8  # the rest is for screening and the links


def main(release: Release) -> dict[str, Any]:
    order, bundle = release.spec, Bundle.load(release.folder / BUNDLE)
    logging.getLogger().addHandler(said := BufferingHandler(capacity=1000))
    runner = load_verified_runner(bundle, order.precision, order.engine)
    supervisor = Supervisor(runner, rig_secrets.load(release.folder / PRIVATE))
    Session(
        supervisor, release.folder / "unwritten.mcap" if order.record_bytes else None, lockstep=order.lockstep
    )

    step_s, period_s = _step_time(supervisor), bundle.manifest.period_s
    if step_s > MOST_OF_A_PERIOD * period_s and not order.lockstep:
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
        "warnings": [record.getMessage() for record in said.buffer],
    }


def _step_time(supervisor: Supervisor) -> float:
    """The 90th percentile, in this thread's own time, since the old release is still at work beside it."""
    runner, times = supervisor.runner, []
    for reading in runner.bundle.arrays("golden")["readings"]:
        start_s = time.thread_time()
        supervisor.actuators.command(runner.act(reading))
        runner.advance()
        times.append(time.thread_time() - start_s)
    return float(np.percentile(times, 90))
