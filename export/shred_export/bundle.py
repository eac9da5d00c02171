"""A bundle from a trained model, with each variant measured against torch."""

from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from shred_common.arrays import Float32, Float64
from shred_common.errors import ShredError
from shred_common.metrics import relative_l2
from shred_export.fault_thresholds import calibrate
from shred_export.onnx.quantise import quantise
from shred_export.onnx.trace import step_graphs
from shred_export.scores import BundleScores
from shred_export.tflite.from_onnx import to_tflite
from shred_export.tflite.int8_basis import quantised_basis
from shred_export.weights import start_memory, step_weights
from shred_runtime.bundle.archive import Bundle, pack
from shred_runtime.bundle.manifest import Variant, spans
from shred_runtime.inference.engine_selection import GOLDEN_STRIDE, golden_error
from shred_runtime.inference.engines import open_engine
from shred_runtime.inference.engines.base import decode_member
from shred_runtime.inference.policy_runner import PolicyRunner
from shred_train.model.shred import Model
from shred_train.run_folder import Run

FLOAT_TOLERANCE = 1e-4  # far above rounding, and far below any fault
INT8_MARGIN = 3.0  # interpreters round activations differently
GOLDEN_STEPS, GOLDEN_FIELDS = 40, 8


def float_bundle(model: Model, path: Path) -> Bundle:
    """All that the NumPy engine needs."""
    weights, names = step_weights(model), [output.name for output in model.manifest.outputs]
    members = {
        **pack("weights", weights),
        **pack("start", start_memory(model, weights)._asdict()),
        **pack("bases", {str(names.index(name)): basis for name, basis in model.bases.items()}),
        **pack("points", {str(names.index(name)): points for name, points in model.points.items()}),
    }
    return Bundle(path, model.manifest, members)


def build_bundle(run: Run, path: Path) -> Bundle:
    model, bundle = run.model, float_bundle(run.model, path)
    reference = PolicyRunner(bundle, open_engine(bundle, "numpy", "float32"))
    weights = bundle.arrays("weights")
    graphs = step_graphs(weights, model.manifest, reference.snapshot())
    traces = [reference.trace(readings) for readings, _ in run.validation]
    latents = np.concatenate([trace.latents for trace in traces])
    golden = _golden(model, run.validation[0][0])
    decoders, rounding = _decoders(model, np.concatenate([trace.coefficients for trace in traces]), golden)
    named = {
        "advance.float32": graphs["advance"],
        "act.float32": graphs["act"],
        "act.int8": quantise(graphs["act"], weights, latents),
    }
    names = [output.name for output in model.manifest.outputs]
    members = {
        **bundle.members,
        **{f"graphs/{name}.onnx": graph.SerializeToString() for name, graph in named.items()},
        **{f"graphs/{name}.tflite": to_tflite(graph) for name, graph in named.items()},
        **pack("golden", golden),
        **decoders,
        **pack("examples", {str(names.index(name)): example for name, example in run.examples.items()}),
    }
    bundle = replace(bundle, members=members)
    variants, errors = _measure(bundle, model, run.validation, rounding)
    exact = PolicyRunner(bundle, open_engine(bundle, "litert", "float32"))
    scores: BundleScores = {**run.scores(), "validation": errors, "closed_loop": None}
    manifest = replace(
        model.manifest,
        variants=variants,
        calibration=calibrate(exact, [readings for readings, _ in run.validation]),
        scores=dict(scores),
        provenance={**run.provenance(), "exported_by": version("shred-edge"), "torch": version("torch")},
    )
    return replace(bundle, manifest=manifest)


def _golden(model: Model, readings: Float64) -> dict[str, Any]:
    """Real readings, with gaps that bring the forecaster in, and torch's answers on whole windows."""
    readings = readings[:GOLDEN_STEPS].copy()
    readings[3::4, ::2] = readings[5::7] = np.nan
    coefficients, forecasts = model.trace(readings)
    return {"readings": readings, "coefficients": _controls(model, coefficients), "forecasts": forecasts}


def _decoders(model: Model, coefficients: Float32, golden: dict[str, Any]) -> tuple[dict[str, bytes], float]:
    """The members that decode large controls in int8, and the largest error of any."""
    members, errors = dict[str, bytes](), [0.0]
    for index, (name, span) in enumerate(spans(model.manifest.controls).items()):
        if name in model.bases and (quantised := quantised_basis(model.bases[name], coefficients[:, span])):
            values = golden["coefficients"][-GOLDEN_FIELDS:, span] @ model.bases[name][:, ::GOLDEN_STRIDE]
            members |= {decode_member(index): quantised.graph, **pack("golden", {f"values.{index}": values})}
            errors.append(quantised.error)
    return members, max(errors)


def _measure(
    bundle: Bundle, model: Model, validation: Sequence[tuple[Float64, Float32]], rounding: float
) -> tuple[dict[str, Variant], dict[str, float]]:
    """Each variant against torch, and the error of each, torch too, against the demonstrations."""
    demonstrated = np.concatenate([coefficients for _, coefficients in validation])
    exact = np.concatenate([_controls(model, model.trace(readings)[0]) for readings, _ in validation])
    variants, errors = {}, {"torch": relative_l2(demonstrated, exact)}
    for precision in ("float32", "int8"):
        runner = PolicyRunner(bundle, open_engine(bundle, "litert", precision))
        ours = np.concatenate([runner.trace(readings).coefficients for readings, _ in validation])
        deviation, missed = relative_l2(exact, ours), golden_error(runner)
        if precision == "float32" and not (deviation <= FLOAT_TOLERANCE and missed <= FLOAT_TOLERANCE):
            raise ShredError(
                f"{bundle.path}: the float32 graphs differ from torch by {max(deviation, missed):.2g}, so "
                "nothing was written. The network is too sensitive to rounding: train it with another seed."
            )
        errors[precision] = relative_l2(demonstrated, ours)
        if precision == "int8":  # the rounding of a basis is independent of the network's
            deviation = float(np.hypot(deviation, rounding))
        tolerance = FLOAT_TOLERANCE + (INT8_MARGIN * max(deviation, missed) if precision == "int8" else 0)
        variants[precision] = Variant(tolerance, deviation, harmless=False)  # until the release gate says so
    return variants, errors


def _controls(model: Model, coefficients: Float32) -> Float32:
    return coefficients[:, : sum(output.rank for output in model.manifest.controls)]
