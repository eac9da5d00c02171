"""Which engine and precision to run: only one that reproduces the golden vectors on this machine."""

import logging
import time

import numpy as np

from shred_bridge.errors import InputError, ShredError, suggest
from shred_runtime.bundle import Bundle
from shred_runtime.engines import engines_for, open_engine
from shred_runtime.metrics import relative_l2
from shred_runtime.stepper import Stepper

PRECISIONS = ("auto", "float32", "int8")
# int8 must be clearly faster, so that two loads on one machine make the same choice.
CLEARLY_FASTER = 0.85

log = logging.getLogger(__name__)


def choose(bundle: Bundle, precision: str = "auto", engine: str = "auto") -> Stepper:
    if precision not in PRECISIONS:
        raise InputError(f'There is no precision "{precision}". {suggest(precision, PRECISIONS)}')
    if precision != "auto":
        return _proven(bundle, precision, engine)
    exact = _proven(bundle, "float32", engine)
    if exact.engine.name == "numpy" or not bundle.manifest.variants["int8"].harmless:
        return exact
    try:
        quantised = _proven(bundle, "int8", exact.engine.name)
    except ShredError as error:
        log.warning("%s Using float32.", error)
        return exact
    return quantised if _time_ratio(quantised, exact) < CLEARLY_FASTER else exact


def golden_error(stepper: Stepper) -> float:
    """How far from torch the stepper is on the bundle's golden episode, as a relative L2 error."""
    golden = stepper.bundle.arrays("golden")
    trace = stepper.trace(golden["readings"])
    errors = [
        relative_l2(golden["coefficients"], trace.coefficients),
        relative_l2(golden["forecasts"], trace.forecasts),
    ]
    return float(np.max(errors))  # unlike max(), this keeps a NaN


def _proven(bundle: Bundle, precision: str, engine: str) -> Stepper:
    names = engines_for(engine, precision)
    if not names:
        raise InputError(
            f"{bundle.path}: the NumPy engine runs float32 only. "
            "Choose that precision, or use LiteRT: pip install ai-edge-litert"
        )
    tolerance = bundle.manifest.variants[precision].tolerance
    failures: list[str] = []
    for name in names:
        try:
            stepper = Stepper(bundle, open_engine(bundle, name, precision))
            error = golden_error(stepper)
        except (ImportError, OSError, KeyError, RuntimeError, ValueError) as cause:
            failures.append(f"{name} cannot run it ({str(cause).strip()})")
            continue
        if error <= tolerance:
            if failures:
                log.warning("%s: %s: %s. Using %s.", bundle.path, precision, "; ".join(failures), name)
            return stepper
        failures.append(f"{name} misses the golden vectors by {error:.2g}, where {tolerance:.2g} is allowed")
    raise ShredError(
        f"{bundle.path}: {precision} is not safe on this machine: {'; '.join(failures)}. "
        "Choose another precision or engine, or export the bundle again."
    )


def _time_ratio(first: Stepper, second: Stepper) -> float:
    """The time of one `act` against another's. Turns and minima keep other load out of it."""
    row = np.zeros_like(first.memory.forecast)
    best = [np.inf, np.inf]
    for _ in range(20):
        for index, stepper in enumerate((first, second)):
            start = time.perf_counter()
            for _ in range(5):
                stepper.engine.act(row, stepper.memory)
            best[index] = min(best[index], time.perf_counter() - start)
    return best[0] / best[1]
