"""Quantising the decoder's weights to int8, rounded so that its outputs on real latents change least.

The recurrent layers stay in float: their errors would compound along the window.
"""

from collections.abc import Mapping
from copy import deepcopy

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import helper, numpy_helper

from shred_common.arrays import Float32, Float64

DAMPING = 0.01  # of the mean variance, added to the inputs' covariance so that it can be inverted


def quantise(act: onnx.ModelProto, weights: Mapping[str, Float32], latents: Float32) -> onnx.ModelProto:
    """Copy the `act` graph, with int8 weights in the decoder's hidden layers. latents: (samples, hidden)."""
    model = deepcopy(act)
    graph = model.graph
    x, index = latents.astype(np.float64), 0  # each layer's inputs, and its number
    while (name := f"decoder.{index}.weight") in weights:
        levels, scales = round_weights(weights[name], x)
        graph.initializer.remove(next(tensor for tensor in graph.initializer if tensor.name == name))
        stored = [
            numpy_helper.from_array(levels, f"{name}.int8"),
            numpy_helper.from_array(scales, f"{name}.scale"),
        ]
        graph.initializer.extend(stored)
        graph.node.insert(0, helper.make_node("DequantizeLinear", [t.name for t in stored], [name], axis=0))
        x = np.maximum(x @ weights[name].T + weights[f"decoder.{index}.bias"], 0)
        index += 1
    return model


def round_weights(weight: Float32, inputs: Float64) -> tuple[NDArray[np.int8], Float32]:
    """Round a layer's weights to int8 by GPTQ (Frantar et al., 2023).

    Columns are rounded in turn. Those still to come make up for each error, as far as the correlations
    of the inputs allow.

    Args:
        weight: (rows, columns).
        inputs: Typical inputs to the layer, (samples, columns).

    Returns:
        The int8 levels, (rows, columns), and the scale of each row.
    """
    scales = np.maximum(np.abs(weight).max(axis=1), 1e-30) / 127
    covariance = inputs.T @ inputs
    covariance += (DAMPING * covariance.diagonal().mean() + 1e-30) * np.eye(len(covariance))
    cholesky = np.linalg.cholesky(np.linalg.inv(covariance)).T
    levels = weight.astype(np.float64) / scales[:, None]
    for column in range(levels.shape[1]):
        rounded = np.rint(levels[:, column]).clip(-127, 127)
        error = (levels[:, column] - rounded) / cholesky[column, column]
        levels[:, column:] -= np.outer(error, cholesky[column, column:])
    return np.rint(levels).astype(np.int8), scales.astype(np.float32)
