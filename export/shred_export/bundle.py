"""Building a bundle from a trained model, and measuring each of its precisions against torch."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shred_common.arrays import Float32, Float64
from shred_common.errors import ShredError
from shred_common.metrics import relative_l2
from shred_export.fault_thresholds import calibrate
from shred_export.onnx.quantise import quantise
from shred_export.onnx.trace import step_graphs
from shred_export.scores import BundleScores
from shred_export.stateful_weights import stateful_weights
from shred_export.tflite.from_onnx import to_tflite
from shred_export.tflite.int8_basis import quantised_basis
from shred_export.weights import start_memory, step_weights
from shred_runtime.bundle.archive import Bundle, pack
from shred_runtime.bundle.manifest import Variant, spans
from shred_runtime.inference.engine_selection import GOLDEN_STRIDE, golden_error
from shred_runtime.inference.engines import open_engine
from shred_runtime.inference.engines.base import decode_member
from shred_runtime.inference.policy_runner import PolicyRunner
from shred_train.run_folder import Run
from shred_train.stateful.model import AnyModel, StatefulModel

FLOAT_TOLERANCE = 1e-4  # far above rounding, and far below any fault
SWITCHING_TOLERANCE = 2e-3  # rounding can decide whether an integrator is held for one step at a limit
MAX_GOLDEN_ALLOWANCE = 100
INT8_MARGIN = 3.0  # interpreters round activations differently
GOLDEN_STEPS = 40
GOLDEN_FIELDS = 8  # the last steps, for which decoded fields are stored too


def float_bundle(model: AnyModel, path: Path) -> Bundle:
    """Build a minimal bundle, which only the NumPy engine can run. Training uses it for its rollouts."""
    if isinstance(model, StatefulModel):
        weights, start = stateful_weights(model)
    else:
        start = start_memory(model, weights := step_weights(model))
    members = {
        **pack("weights", weights),
        **pack("start", start._asdict()),
        **pack("bases", _by_output_index(model, model.bases)),
        **pack("points", _by_output_index(model, model.points)),
    }
    return Bundle(path, model.manifest, members)


def build_bundle(run: Run, path: Path) -> Bundle:
    """Build the complete bundle in memory: graphs, golden vectors, fault thresholds and scores.

    Args:
        run: The trained model, with the validation data to measure it on.
        path: Names the bundle in messages. Nothing is written.

    Returns:
        A bundle that the release gate has not seen: it has no closed-loop score, and no precision is
        marked as harmless.

    Raises:
        ShredError: The float32 graphs do not give torch's results.
    """
    model = run.model
    bundle = float_bundle(model, path)
    reference = PolicyRunner(bundle, open_engine(bundle, "numpy", "float32"))
    weights = bundle.arrays("weights")
    graphs = step_graphs(weights, model.manifest, reference.snapshot())
    traces = [reference.trace(readings) for readings, _ in run.validation]
    latents = np.concatenate([trace.latents for trace in traces])
    golden = _golden_vectors(model, run.validation[0][0])
    decoders, basis_error = _int8_decoders(
        model, np.concatenate([trace.coefficients for trace in traces]), golden
    )
    named_graphs = {
        "advance.float32": graphs["advance"],
        "act.float32": graphs["act"],
        "act.int8": quantise(graphs["act"], weights, latents),
    }
    members = {
        **bundle.members,
        **{f"graphs/{name}.onnx": graph.SerializeToString() for name, graph in named_graphs.items()},
        **{f"graphs/{name}.tflite": to_tflite(graph) for name, graph in named_graphs.items()},
        **pack("golden", golden),
        **decoders,
        **pack("examples", _by_output_index(model, run.examples)),
    }
    bundle = replace(bundle, members=members)
    variants, errors = _measure_variants(bundle, model, run.validation, basis_error)
    shipped = PolicyRunner(bundle, open_engine(bundle, "litert", "float32"))
    scores: BundleScores = {**run.scores(), "validation": errors, "closed_loop": None}
    manifest = replace(
        model.manifest,
        variants=variants,
        calibration=calibrate(
            shipped, [readings for readings, _ in run.validation], run.settings.setpoints.values()
        ),
        scores=dict(scores),
        provenance={**run.provenance(), "exported_by": version("shred-edge"), "torch": version("torch")},
    )
    return replace(bundle, manifest=manifest)


def _by_output_index(model: AnyModel, arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """Key arrays by their output's position, since a user's name for it may not suit an archive."""
    names = [output.name for output in model.manifest.outputs]
    return {str(names.index(name)): array for name, array in arrays.items()}


def _golden_vectors(model: AnyModel, readings: Float64) -> dict[str, Any]:
    """Record torch's results on real readings, for a board to check its engine against.

    Some readings are removed, so that the check covers the forecaster too.
    """
    readings = readings[:GOLDEN_STEPS].copy()
    readings[3::4, ::2] = readings[5::7] = np.nan
    coefficients, forecasts = model.trace(readings)
    return {"readings": readings, "coefficients": _control_part(model, coefficients), "forecasts": forecasts}


def _int8_decoders(
    model: AnyModel, coefficients: Float32, golden: dict[str, Any]
) -> tuple[dict[str, bytes], float]:
    """Return the members that decode large controls in int8, and the largest error among them."""
    members, errors = dict[str, bytes](), [0.0]
    for index, (name, span) in enumerate(spans(model.manifest.controls).items()):
        if name in model.bases and (quantised := quantised_basis(model.bases[name], coefficients[:, span])):
            values = golden["coefficients"][-GOLDEN_FIELDS:, span] @ model.bases[name][:, ::GOLDEN_STRIDE]
            members |= {decode_member(index): quantised.graph, **pack("golden", {f"values.{index}": values})}
            errors.append(quantised.error)
    return members, max(errors)


def _measure_variants(
    bundle: Bundle, model: AnyModel, validation: Sequence[tuple[Float64, Float32]], basis_error: float
) -> tuple[dict[str, Variant], dict[str, float]]:
    """Compare each precision with torch, and measure the error of all three against the demonstrations."""
    demonstrated = np.concatenate([coefficients for _, coefficients in validation])
    exact = np.concatenate([_control_part(model, model.trace(readings)[0]) for readings, _ in validation])
    switches = isinstance(model, StatefulModel) and model.law.switches
    allowed = SWITCHING_TOLERANCE if switches else FLOAT_TOLERANCE
    # Rounding is in proportion to the usual commands. The golden ones may be far smaller, as at a cold start.
    sizes = [np.sqrt(np.mean(each**2)) for each in (exact, bundle.arrays("golden")["coefficients"])]
    golden_allowed = allowed * float(np.clip(sizes[0] / (sizes[1] or np.inf), 1, MAX_GOLDEN_ALLOWANCE))
    labelled = np.isfinite(demonstrated).all(axis=1)  # the other rows only warm a stateful policy up
    variants, errors = {}, {"torch": relative_l2(demonstrated[labelled], exact[labelled])}
    for precision in ("float32", "int8"):
        runner = PolicyRunner(bundle, open_engine(bundle, "litert", precision))
        exported = np.concatenate([runner.trace(readings).coefficients for readings, _ in validation])
        deviation, golden = relative_l2(exact, exported), golden_error(runner)
        if precision == "float32" and not (deviation <= allowed and golden <= golden_allowed):
            raise ShredError(
                f"{bundle.path}: the float32 graphs differ from torch by {max(deviation, golden):.2g}, so "
                "nothing was written. The network is too sensitive to rounding: train it with another seed."
            )
        errors[precision] = relative_l2(demonstrated[labelled], exported[labelled])
        tolerance = golden_allowed
        if precision == "int8":  # the rounding of a basis is independent of the network's
            deviation = float(np.hypot(deviation, basis_error))
            tolerance += INT8_MARGIN * max(deviation, golden)
        variants[precision] = Variant(tolerance, deviation, harmless=False)  # until the release gate says so
    return variants, errors


def _control_part(model: AnyModel, coefficients: Float32) -> Float32:
    return coefficients[:, : sum(output.rank for output in model.manifest.controls)]
