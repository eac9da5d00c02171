"""A stateful model's weights and first memory, in the form that the runtime's step equations take."""

from dataclasses import replace

import numpy as np

from shred_common.arrays import Float32, Float64
from shred_runtime.inference.engines.numpy import NumpyOperators
from shred_runtime.inference.equations import Memory
from shred_runtime.inference.stateful_equations import StatefulEquations
from shred_train.stateful.linear_law import SATURATION_SHARPNESS, UNLIMITED, LinearLaw
from shred_train.stateful.model import StatefulModel
from shred_train.stateful.network import UNIT_GAIN, Network

Layers = dict[str, Float64]  # each as its weights, with its bias as one more column


def stateful_weights(model: StatefulModel) -> tuple[dict[str, Float32], Memory]:
    """Return the weights under the equations' names, with commands in their own units, and a memory."""
    law, controls = model.law, model.controls
    if not len(law.A):  # a graph cannot hold an empty tensor
        law = replace(LinearLaw.zero(1, len(model.first_row), controls), D=law.D, low=law.low, high=law.high)
    offset, scale = model.offset[:controls], model.scale[:controls]
    no_bias = np.zeros((len(law.A), 1))
    layers = {
        "law.start": law.start,
        "law.output": _unscaled(np.hstack([law.C, law.D]), scale, offset),
        "law.change": np.hstack([law.A, law.B[:, :-1], law.E / scale, law.B[:, -1:]]),
        "law.windup": np.hstack([law.L / scale, no_bias]),
        "law.owner": np.hstack([law.owner, no_bias]),
        "projection": model.forecast,
    }
    if model.network:
        layers |= _network_layers(model, model.network, law)
    by_state = ("integrates", "hold_outward", "hold_inward", "hold_shortfall", "floor", "ceiling")
    arrays = {f"law.{name}": getattr(law, name)[None] for name in by_state}
    arrays["forecast.low"], arrays["forecast.high"] = model.row_range[:, None]
    arrays["law.sharpness"] = SATURATION_SHARPNESS / scale[None]
    for name, limit in ("low", law.low), ("high", law.high):
        unscaled = offset + scale * limit
        unscaled[abs(unscaled) < 1e-9 * scale] = 0  # or rounding could put a limit of 0 just beyond it
        arrays[f"law.{name}"] = np.where(abs(limit) < UNLIMITED, unscaled, limit)[None]
    for name, layer in layers.items():
        arrays |= {f"{name}.weight": layer[:, :-1], f"{name}.bias": layer[:, -1]}
    weights = {name: np.ascontiguousarray(array, np.float32) for name, array in arrays.items()}
    equations = StatefulEquations(weights, model.manifest, NumpyOperators(weights))
    return weights, equations.first_memory(model.first_row[None].astype(np.float32))


def _network_layers(model: StatefulModel, network: Network, law: LinearLaw) -> Layers:
    state = {name: tensor.double().numpy() for name, tensor in network.state_dict().items()}

    def layer(weight: str) -> Float64:
        return np.column_stack([state[weight], state[weight.replace("weight", "bias")]])

    controls, sensors = model.controls, len(model.first_row)
    inputs = state["lstm.weight_ih_l0"] @ state["features"]
    inputs[:, -1] += state["lstm.bias_ih_l0"]
    if inputs.shape[1] > 3 * sensors + 1:  # it reads the shortfall
        inputs[:, 3 * sensors : -1] /= model.scale[:controls]
    head = state["output_scale"][:, None] * layer("head.weight")
    forecast = state["forecast_scale"][:, None] * layer("forecast.weight")
    layers = {
        "policy.0.input": inputs,
        "policy.0.hidden": layer("lstm.weight_hh_l0"),
        "decoder.0": layer("decoder.0.weight"),
        "decoder.1": layer("decoder.2.weight"),
        "control": model.scale[:controls, None] * head[:controls],
        "estimate": _unscaled(head[controls:], model.scale[controls:], model.offset[controls:]),
        "projection": np.hstack(
            [model.forecast[:, :-1], forecast[:, :-1], model.forecast[:, -1:] + forecast[:, -1:]]
        ),
    }
    if network.gain:
        layers["gain"] = (law.integrates[:, None] * law.owner * state["scheduled"]) @ layer("gain.weight")
        layers["gain"][:, -1] += UNIT_GAIN
    return layers


def _unscaled(layer: Float64, scale: Float64, offset: Float64) -> Float64:
    layer = scale[:, None] * layer
    layer[:, -1] += offset
    return layer
