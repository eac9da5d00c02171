"""Measures whether a bundle's step fits in its period on this machine, for `shred-edge bench`."""

import logging
import platform
from typing import TypedDict

import numpy as np

from shred_common.errors import ShredError
from shred_runtime import timing
from shred_runtime.bundle.archive import Bundle
from shred_runtime.controller import Controller
from shred_runtime.inference.engine_selection import load_verified_runner, suits_c
from shred_runtime.inference.engines import C, engines_for
from shred_runtime.inference.policy_runner import PolicyRunner

MAX_SLEEP_S = 0.1  # by then the caches are as cold as they get

log = logging.getLogger(__name__)


class Times(TypedDict):
    """A `timing.TimingStats` as JSON, in seconds."""

    median: float
    p99: float
    worst: float
    samples: int


class StepTimes(TypedDict):
    """The times of `Controller.act` and `Controller.step`. Neither includes a link."""

    act: Times
    step: Times


class VariantTimes(StepTimes):
    """The times of one engine at one precision, called back to back."""

    engine: str
    precision: str


class BenchResult(TypedDict):
    """What `shred-edge bench --json` prints."""

    machine: str
    engine: str  # that `run` would choose, as is `precision`
    precision: str
    period_s: float
    variants: list[VariantTimes]
    at_period: StepTimes  # of the chosen variant, after a sleep, as in use
    waking: Times  # how late an empty loop wakes
    fits: bool  # 99% of steps after a sleep take no more than the period


def benchmark_bundle(bundle: Bundle, precision: str, engine: str, duration_s: float) -> BenchResult:
    """Time every engine and precision that these choices allow, for about `duration_s` in all."""
    chosen, period_s = (
        load_verified_runner(bundle, precision, engine, may_compile=True),
        bundle.manifest.period_s,
    )
    runners = {_variant(runner): runner for runner in (*_verified_runners(bundle, precision, engine), chosen)}
    readings = bundle.arrays("golden")["readings"]
    readings = readings[np.isfinite(readings).all(axis=1)]
    trials = {}
    for variant, runner in runners.items():
        controller = Controller(runner)
        trials[variant, "act"] = timing.act_trial(controller, readings)
        trials[variant, "step"] = timing.call_trial(controller.step, readings)

    log.info("Timing for about %g s. Keep the machine as busy as it will be in use.", duration_s)
    warm = timing.back_to_back(trials, 0.4 * duration_s)
    sleep_s = min(period_s, MAX_SLEEP_S)
    count = max(round(0.2 * duration_s / sleep_s), 3)
    cold = timing.at_period(
        {call: trials[_variant(chosen), call] for call in ("act", "step")}, sleep_s, count
    )
    waking = timing.TimingStats.of(timing.lateness(sleep_s, count))

    return {
        "machine": f"{platform.machine()} {platform.system()}, Python {platform.python_version()}",
        "engine": chosen.engine.name,
        "precision": chosen.engine.precision,
        "period_s": period_s,
        "variants": [
            {
                "engine": runner.engine.name,
                "precision": runner.engine.precision,
                "act": _times(warm[variant, "act"]),
                "step": _times(warm[variant, "step"]),
            }
            for variant, runner in runners.items()
        ],
        "at_period": {"act": _times(cold["act"]), "step": _times(cold["step"])},
        "waking": _times(waking),
        "fits": cold["step"].p99 <= period_s,
    }


def _verified_runners(bundle: Bundle, precision: str, engine: str) -> list[PolicyRunner]:
    """One for each allowed engine and precision that reproduces the golden vectors on this machine."""
    runners = []
    for each in ("float32", "int8") if precision == "auto" else (precision,):
        for name in [C] * (engine == "auto" and suits_c(bundle)) + engines_for(engine, each):
            try:
                runners.append(load_verified_runner(bundle, each, name))
            except ShredError as error:
                log.warning("%s", error)
    return runners


def _variant(runner: PolicyRunner) -> tuple[str, str]:
    return runner.engine.name, runner.engine.precision


def _times(stats: timing.TimingStats) -> Times:
    return {"median": stats.median, "p99": stats.p99, "worst": stats.worst, "samples": stats.samples}
