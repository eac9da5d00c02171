"""What float32 readings and int8 weights cost a policy in accuracy, measured on its golden vectors."""

from collections.abc import Mapping

import numpy as np

from shred_common.metrics import relative_l2
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.c.int8 import Quantised, exported_layers, rounded_bundle
from shred_runtime.inference.engines.numpy import NumpyEngine
from shred_runtime.inference.policy_runner import PolicyRunner, Trace

NETWORK_LAYERS = ("policy.", "forecaster.", "control.")  # never the linear law, whose integrators would drift
MIN_SAVING_BYTES = 256
TOLERANCE_SHARE = 0.8  # of the bundle's, which leaves the rest for a compiler's rounding


def int8_layers(bundle: Bundle) -> dict[str, Quantised]:
    """The decoder as export quantised it, and each other layer of the networks that the tolerance allows.

    The largest are tried first. The golden vectors play no part in the rounding, so they can judge it.
    """
    layers, allowed = exported_layers(bundle), TOLERANCE_SHARE * bundle.manifest.variants["int8"].tolerance
    for name, weight in sorted(bundle.arrays("weights").items(), key=lambda item: -item[1].size):
        saving_bytes = 3 * weight.size - 4 * len(weight)
        if name.startswith(NETWORK_LAYERS) and name.endswith(".weight") and saving_bytes >= MIN_SAVING_BYTES:
            more = {**layers, name.removesuffix(".weight"): Quantised.nearest(weight)}
            layers = more if deviation(bundle, more) <= allowed else layers
    return layers


def deviation(bundle: Bundle, layers: Mapping[str, Quantised]) -> float:
    """How far from torch the policy is with these layers in int8, as a relative L2 error."""
    golden = bundle.arrays("golden")
    found = _trace(rounded_bundle(bundle, layers), np.float64)
    errors = [relative_l2(golden[name], getattr(found, name)) for name in ("coefficients", "forecasts")]
    return float(np.max(errors))


def expected_trace(bundle: Bundle, layers: Mapping[str, Quantised]) -> Trace:
    """What C should give for the golden readings, which it takes as floats."""
    return _trace(rounded_bundle(bundle, layers), np.float32)


def reading_rounding(bundle: Bundle) -> float:
    """How much the commands change when the readings are floats and not doubles, as a relative L2 error."""
    return relative_l2(_trace(bundle, np.float64).coefficients, _trace(bundle, np.float32).coefficients)


def _trace(bundle: Bundle, dtype: type[np.float32 | np.float64]) -> Trace:
    readings = bundle.arrays("golden")["readings"].astype(dtype).astype(np.float64)
    return PolicyRunner(bundle, NumpyEngine(bundle)).trace(readings)
