"""Chooses an engine and a precision, among those that give the right numbers on this machine.

A bundle holds *golden vectors*: an episode of readings, and the outputs that torch gave for it at export.
An engine must reproduce them before it may control anything.
"""

import logging
import sys
import time

import numpy as np

from shred_common.errors import InputError, ShredError, suggest
from shred_common.metrics import relative_l2
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import spans
from shred_runtime.inference.c.library import find_compiler
from shred_runtime.inference.c.program import has_large_basis
from shred_runtime.inference.engines import (
    GPU,
    INT8_ENGINES,
    PRECISION_CHOICES,
    C,
    engines_for,
    has_gpu_provider,
    open_engine,
)
from shred_runtime.inference.pod_decoding import joint_decoder
from shred_runtime.inference.policy_runner import PolicyRunner

# int8 or a GPU must be clearly faster, so that two loads on one machine make the same choice.
CLEARLY_FASTER = 0.85
TIMING_S = 0.05
GOLDEN_STRIDE = 97  # of a large field, the golden vectors hold one value in so many

log = logging.getLogger(__name__)


def load_verified_runner(
    bundle: Bundle, precision: str = "auto", engine: str = "auto", may_compile: bool = False
) -> PolicyRunner:
    """A runner on the best engine that these choices allow and that reproduces the golden vectors.

    `Controller.load` describes `precision`, `engine` and the errors. With `may_compile`, "auto" tries C
    first. That is for control, since a job that only scores would gain less than compiling takes.
    """
    if precision not in PRECISION_CHOICES:
        raise InputError(f'There is no precision "{precision}". {suggest(precision, PRECISION_CHOICES)}')
    first = "float32" if precision == "auto" else precision
    names = [C] * (may_compile and engine == "auto" and suits_c(bundle)) + engines_for(engine, first)
    if not names:
        raise InputError(
            f"{bundle.path}: NumPy and ONNX Runtime run float32 only. "
            "Choose that precision, or use LiteRT: pip install ai-edge-litert"
        )
    chosen = _first_verified(bundle, first, names)
    alternatives = []
    # In C, int8 gains so little that timing would choose differently from one load to the next.
    may_quantise = precision == "auto" and chosen.engine.name in INT8_ENGINES
    if may_quantise and bundle.manifest.variants["int8"].harmless:
        alternatives.append(("int8", chosen.engine.name))
    if first == "float32" and engine == "auto" and has_gpu_provider():
        alternatives.append(("float32", GPU))
    for other_precision, other_engine in alternatives:
        try:
            alternative = _first_verified(bundle, other_precision, [other_engine])
        except ShredError as error:
            log.warning("%s Using %s on %s.", error, chosen.engine.precision, chosen.engine.name)
            continue
        if _time_ratio(alternative, chosen) < CLEARLY_FASTER:
            chosen = alternative
    return chosen


def suits_c(bundle: Bundle) -> bool:
    """Whether C can be built here, and is likely to be the fastest.

    TFLite has more to gain on a large field, and on the many rows of a window where C has no vectors.
    """
    has_vectors = sys.maxsize > 2**32
    is_too_large = has_large_basis(bundle) or (bundle.manifest.encoder == "window" and not has_vectors)
    return find_compiler() is not None and not is_too_large


def golden_error(runner: PolicyRunner) -> float:
    """How far from torch the runner is on the bundle's golden episode, as a relative L2 error."""
    golden = runner.bundle.arrays("golden")
    trace = runner.trace(golden["readings"])
    errors = [
        relative_l2(golden["coefficients"], trace.coefficients),
        relative_l2(golden["forecasts"], trace.forecasts),
    ]
    for index, (name, span) in enumerate(spans(runner.bundle.manifest.controls).items()):
        if decode := runner.engine.decoders.get(name):
            values = golden[f"values.{index}"]
            found = [decode(row)[::GOLDEN_STRIDE] for row in golden["coefficients"][-len(values) :, span]]
            errors.append(relative_l2(values, np.array(found)))
    return float(np.max(errors))  # unlike max(), this keeps a NaN


def _first_verified(bundle: Bundle, precision: str, names: list[str]) -> PolicyRunner:
    """A runner on the first of these engines that passes the check. Logs why any before it did not."""
    tolerance = bundle.manifest.variants[precision].tolerance
    failures: list[str] = []
    for name in names:
        try:
            runner = PolicyRunner(bundle, open_engine(bundle, name, precision))
            error = golden_error(runner)
        except (ImportError, OSError, LookupError, RuntimeError, ValueError) as cause:
            failures.append(f"{name} cannot run it ({str(cause).strip()})")
            continue
        if error <= tolerance:
            if failures:
                log.warning("%s: %s: %s. Using %s.", bundle.path, precision, "; ".join(failures), name)
            return runner
        failures.append(f"{name} misses the golden vectors by {error:.2g}, where {tolerance:.2g} is allowed")
    raise ShredError(
        f"{bundle.path}: {precision} is not safe on this machine: {'; '.join(failures)}. "
        "Choose another precision or engine, or export the bundle again."
    )


def _time_ratio(first: PolicyRunner, second: PolicyRunner) -> float:
    """The time that `first` takes from a reading to a command, over the time that `second` takes.

    They take turns, and the least time of each counts, so that other load on the machine does not.
    """
    row, best = np.zeros((1, first.bundle.manifest.row_size), np.float32), [np.inf, np.inf]
    contenders = [
        (runner, joint_decoder(runner, runner.bundle.manifest.controls)) for runner in (first, second)
    ]
    until = time.perf_counter() + TIMING_S
    for turn in range(20):
        for index, (runner, decode) in enumerate(contenders):
            memory = runner.snapshot()
            for _ in range(3):
                start = time.perf_counter()
                decode(runner.engine.act(row, memory))
                best[index] = min(best[index], time.perf_counter() - start)
        if turn > 0 and time.perf_counter() > until:
            break
    return best[0] / best[1]
