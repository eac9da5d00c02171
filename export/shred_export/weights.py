"""A torch model's weights and initial state, in the form that the runtime's step equations take."""

import numpy as np
import torch
from torch import Tensor, nn

from shred_common.arrays import Float32
from shred_runtime.inference.engines.numpy import NumpyOperators
from shred_runtime.inference.equations import Memory
from shred_runtime.inference.window_equations import WindowEquations
from shred_train.model.shred import Model


@torch.no_grad()
def step_weights(model: Model) -> dict[str, Float32]:
    """Return the weights under the equations' names, with output scaling folded into the last layers."""
    policy, forecaster = model.policy, model.forecaster
    layers: dict[str, tuple[Tensor, Tensor]] = {}
    for network, lstm in (("policy", policy.lstm), ("forecaster", forecaster.lstm)):
        for index in range(lstm.num_layers):
            for our_name, torch_name in (("input", "ih"), ("hidden", "hh")):
                layers[f"{network}.{index}.{our_name}"] = (
                    lstm.get_parameter(f"weight_{torch_name}_l{index}"),
                    lstm.get_parameter(f"bias_{torch_name}_l{index}"),
                )

    *hidden, last = (layer for layer in policy.decoder if isinstance(layer, nn.Linear))
    layers |= {f"decoder.{index}": (layer.weight, layer.bias) for index, layer in enumerate(hidden)}
    weight, bias = policy.scale[:, None] * last.weight, policy.scale * last.bias + policy.offset
    controls = sum(output.rank for output in model.manifest.controls)
    layers["control"] = weight[:controls], bias[:controls]
    layers["estimate"] = weight[controls:], bias[controls:]
    projection, stride = forecaster.projection, forecaster.stride
    layers["projection"] = stride[:, None] * projection.weight, stride * projection.bias

    tensors = {"carry": forecaster.carry[None]}
    if limits := model.manifest.saturation:
        tensors |= {"control.low": torch.tensor([limits[0]]), "control.high": torch.tensor([limits[1]])}
    if isinstance(norm := policy.norm, nn.LayerNorm):
        # Averages are written as linear layers, so that an engine needs no further operator.
        mean = torch.full((1, len(norm.weight)), 1 / len(norm.weight))
        layers |= {"norm.mean": (mean, torch.zeros(1)), "norm.variance": (mean, torch.tensor([norm.eps]))}
        tensors |= {"norm.gain": norm.weight[None], "norm.shift": norm.bias[None]}
    for name, (weight, bias) in layers.items():
        tensors |= {f"{name}.weight": weight, f"{name}.bias": bias}
    return {name: tensor.detach().cpu().numpy().copy() for name, tensor in tensors.items()}


@torch.no_grad()
def start_memory(model: Model, weights: dict[str, Float32]) -> Memory:
    """Compute the recurrent state before the first reading, when every window holds only padding."""
    equations = WindowEquations(weights, model.manifest, NumpyOperators(weights))
    padding = model.scaled(np.array([model.manifest.padding])).cpu().numpy()
    latent = np.zeros((1, equations.hidden("policy")), np.float32)  # the paper pads latents with zeros
    states = {}
    for network, row in (("policy", padding), ("forecaster", np.hstack([padding, latent]))):
        states[network] = np.zeros(equations.state_shape(network), np.float32)
        for _ in range(model.manifest.window):
            encoded, states[network] = equations.push(network, row, states[network])
    forecast = equations.forecast(encoded, padding)
    return Memory(**states, primed=equations.prime(states["policy"]), forecast=forecast, latent=latent)
