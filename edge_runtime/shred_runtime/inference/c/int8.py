"""Chooses the layers whose weights C holds as int8. Sums and activations stay in float32."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shred_common.arrays import Float32
from shred_runtime.bundle.archive import Bundle, pack

RAW_DATA_TAG = b"\x4a"  # in ONNX, the protobuf field that follows a tensor's name


class Quantised(NamedTuple):
    """A layer's weights, (outputs, inputs), as levels times a scale for each output."""

    levels: NDArray[np.int8]
    scales: Float32

    @classmethod
    def nearest(cls, weight: Float32) -> "Quantised":
        scales = np.maximum(np.abs(weight).max(axis=1), 1e-30) / np.float32(127)
        return cls(np.rint(weight / scales[:, None]).astype(np.int8), scales)


def exported_layers(bundle: Bundle) -> dict[str, Quantised]:
    """The decoder's hidden layers as export rounded them, which is how the release gate scored them."""
    graph, layers = bundle.members["graphs/act.int8.onnx"], {}
    for name, weight in bundle.arrays("weights").items():
        if name.startswith("decoder.") and name.endswith(".weight"):
            levels = np.frombuffer(_tensor(graph, f"{name}.int8", weight.size), np.int8)
            scales = np.frombuffer(_tensor(graph, f"{name}.scale", 4 * len(weight)), np.float32)
            layers[name.removesuffix(".weight")] = Quantised(levels.reshape(weight.shape), scales)
    return layers


def rounded_bundle(bundle: Bundle, layers: Mapping[str, Quantised]) -> Bundle:
    """The bundle on which the NumPy engine computes what C does with these layers."""
    weights = {f"{name}.weight": each.levels * each.scales[:, None] for name, each in layers.items()}
    return replace(bundle, members=ChainMap(pack("weights", weights), bundle.members))  # type: ignore[arg-type]


def _tensor(graph: bytes, name: str, size: int) -> bytes:
    """The bytes of one of an ONNX graph's tensors, found without the onnx package, which a board lacks."""
    length, rest = bytearray(), size
    while rest > 0x7F:  # a protobuf varint
        length.append(rest & 0x7F | 0x80)
        rest >>= 7
    header = name.encode() + RAW_DATA_TAG + length + bytes([rest])
    start = graph.index(header) + len(header)
    return graph[start : start + size]
