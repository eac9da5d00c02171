import logging
import platform
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from typing import Any

import numpy as np

from shred_common.errors import ShredError
from shred_edge.cli.options.common import add_bundle, add_engine, add_json, seconds, show
from shred_edge.report.text import table
from shred_runtime import benchmark
from shred_runtime.bundle.archive import Bundle
from shred_runtime.controller import Controller
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_runtime.inference.engines import engines_for
from shred_runtime.inference.policy_runner import PolicyRunner

MAX_SLEEP_S = 0.1  # by then the caches are as cold as they get

log = logging.getLogger(__name__)


def configure(parser: ArgumentParser) -> None:
    add_bundle(parser)
    parser.add_argument("--seconds", type=seconds, default=10.0, metavar="S", help="in all (default 10)")
    add_engine(parser)
    add_json(parser)


def main(args: Namespace) -> int:
    bundle = Bundle.load(args.bundle)
    chosen, period_s = load_verified_runner(bundle, args.precision, args.engine), bundle.manifest.period_s
    runners = {_title(each): each for each in (*_variants(bundle, args.precision, args.engine), chosen)}
    readings = bundle.arrays("golden")["readings"]
    readings = readings[np.isfinite(readings).all(axis=1)]
    trials = {}
    for title, runner in runners.items():
        trials[f"act: {title}"] = benchmark.acting(controller := Controller(runner), readings)
        trials[f"step: {title}"] = benchmark.timed(controller.step, readings)

    log.info("Timing for about %g s. Keep the machine as busy as it will be in use.", args.seconds)
    warm = benchmark.back_to_back(trials, 0.4 * args.seconds)
    sleep_s = min(period_s, MAX_SLEEP_S)
    count = max(round(0.2 * args.seconds / sleep_s), 3)
    ours = {kind: trials[f"{kind}: {_title(chosen)}"] for kind in ("act", "step")}
    cold = benchmark.at_period(ours, sleep_s, count)
    waking = benchmark.TimingStats.of(benchmark.lateness(sleep_s, count))

    result = {
        "machine": f"{platform.machine()} {platform.system()}, Python {platform.python_version()}",
        "engine": chosen.engine.name,
        "precision": chosen.engine.precision,
        "period_s": period_s,
        "variants": [
            {
                "engine": runner.engine.name,
                "precision": runner.engine.precision,
                **{kind: warm[f"{kind}: {title}"]._asdict() for kind in ours},
            }
            for title, runner in runners.items()
        ],
        "at_period": {kind: spread._asdict() for kind, spread in cold.items()},
        "waking": waking._asdict(),
        "fits": cold["step"].p99 <= period_s,
    }
    at_period = {f"{kind} after a sleep: {_title(chosen)}": spread for kind, spread in cold.items()}
    show(args, result, _text(result, {**warm, **at_period, "an empty loop wakes late by": waking}))
    return 0 if result["fits"] else 1


def _variants(bundle: Bundle, precision: str, engine: str) -> list[PolicyRunner]:
    """Every engine and precision that was not ruled out, and that is right on this machine."""
    runners = []
    for each in ("float32", "int8") if precision == "auto" else (precision,):
        for name in engines_for(engine, each):
            try:
                runners.append(load_verified_runner(bundle, each, name))
            except ShredError as error:
                log.warning("%s", error)
    return runners


def _title(runner: PolicyRunner) -> str:
    return f"{runner.engine.precision} on {runner.engine.name}"


def _text(result: dict[str, Any], spreads: Mapping[str, benchmark.TimingStats]) -> str:
    rows = [
        (title, *(f"{1e6 * value:,.1f}" for value in spread[:3]), f"{spread.samples:,}")
        for title, spread in spreads.items()
    ]
    share = result["at_period"]["step"]["p99"] / result["period_s"]
    verdict = f"`run` would take {result['precision']} on {result['engine']}. "
    verdict += f"A step takes up to {share:.1%} of the period of {result['period_s']:g} s"
    fix = ", so it does NOT fit. Train with a longer period, a shorter window or a smaller network."
    heading = (f"Microseconds, on {result['machine']}", "Median", "99%", "Worst", "Calls")
    legend = "act: from a reading to its command. step: that and the forecast. Neither includes a link."
    return "\n\n".join([table([heading, *rows]), legend, verdict + ("." if result["fits"] else fix)])
