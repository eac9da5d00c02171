"""The equations of each encoder, by the name that a manifest gives it."""

from collections.abc import Mapping

from shred_common.arrays import Float32
from shred_runtime.bundle.manifest import Manifest
from shred_runtime.inference.equations import Equations, Operators, T
from shred_runtime.inference.stateful_equations import StatefulEquations
from shred_runtime.inference.window_equations import WindowEquations


def equations_for(
    weights: Mapping[str, Float32], manifest: Manifest, operators: Operators[T]
) -> Equations[T]:
    if manifest.encoder == "stateful":
        return StatefulEquations(weights, manifest, operators)
    return WindowEquations(weights, manifest, operators)
