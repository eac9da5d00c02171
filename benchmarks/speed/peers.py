"""The other ways to run the policy: on the whole window, for every reading.

Each gets one thread, its scaling and POD basis folded into its weights, and int8 where it has a way to.
"""

import io
import warnings
from collections.abc import Callable, Iterator
from copy import deepcopy
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import torch
from ai_edge_litert.interpreter import Interpreter
from onnx import TensorProto, helper
from onnxruntime.quantization import quantize_dynamic

from benchmarks.speed.network import READINGS
from shred_common.arrays import Float32, Float64
from shred_export.onnx.quantise import quantise
from shred_export.onnx.trace import IR_VERSION, OPSET, Symbol, Tracer
from shred_export.tflite.from_onnx import to_tflite
from shred_export.weights import step_weights
from shred_train.model.shred import Model

Peer = Callable[[Float64], Float32]


def peers(model: Model, work: Path) -> dict[str, Peer]:
    """Each peer by name, as a function from a reading to a command."""
    folded = _folded(model)
    with warnings.catch_warnings(action="ignore"):
        return dict([*_torch(folded), *_onnx_runtime(folded, work), *_tflite(folded)])


def _folded(model: Model) -> Model:
    """The model with its output scaling and POD basis folded into the last layer."""
    policy, basis = deepcopy(model.policy), torch.tensor(model.bases["control"])
    last, size = policy.decoder[-1], basis.shape[1]
    policy.decoder[-1] = whole = torch.nn.Linear(last.in_features, size)
    whole.weight.data = basis.T @ (policy.scale[:, None] * last.weight.data)
    whole.bias.data = (policy.scale * last.bias.data + policy.offset) @ basis
    policy.offset, policy.scale = torch.zeros(size), torch.ones(size)
    return Model(model.manifest, policy.requires_grad_(False), model.forecaster, {}, {})


def _window(model: Model) -> Float32:
    return np.zeros((1, model.manifest.window, len(model.manifest.sensors)), np.float32)


def _sliding(window: Float32, run: Callable[[], Float32]) -> Peer:
    """A peer that shifts each reading into `window`, and then calls `run`."""
    rows = window[0]

    def peer(reading: Float64) -> Float32:
        rows[:-1] = rows[1:]
        rows[-1] = reading
        return run()

    return peer


def _torch(model: Model) -> Iterator[tuple[str, Peer]]:
    window = _window(model)
    traced = torch.jit.freeze(torch.jit.trace(model.policy, torch.from_numpy(window)))
    for name, network in ("torch", model.policy), ("torch, traced and frozen", traced):
        window = _window(model)
        run = torch.inference_mode()(lambda n=network, x=torch.from_numpy(window): n(x).numpy()[0])  # noqa: B008
        yield name, _sliding(window, run)


def _onnx_runtime(model: Model, work: Path) -> Iterator[tuple[str, Peer]]:
    exact, quantised, graph = work / "peer.onnx", work / "peer.int8.onnx", io.BytesIO()
    torch.onnx.export(model.policy, torch.from_numpy(_window(model)), graph, input_names=["x"], dynamo=False)
    exact.write_bytes(graph.getvalue())
    quantize_dynamic(exact, quantised, per_channel=True, reduce_range=True)  # or it saturates without VNNI
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    for precision, path in ("float32", exact), ("int8", quantised):
        session, window = onnxruntime.InferenceSession(path, options), _window(model)
        out, binding = np.zeros((1, len(model.policy.scale)), np.float32), session.io_binding()
        binding.bind_ortvalue_input("x", onnxruntime.OrtValue.ortvalue_from_numpy(window))
        binding.bind_ortvalue_output(
            session.get_outputs()[0].name, onnxruntime.OrtValue.ortvalue_from_numpy(out)
        )

        def run(session=session, binding=binding, out=out) -> Float32:
            session.run_with_iobinding(binding)
            return out[0]

        yield f"ONNX Runtime, {precision}", _sliding(window, run)


def _tflite(model: Model) -> Iterator[tuple[str, Peer]]:
    weights = step_weights(model)
    for part in "weight", "bias":
        weights[f"control.{part}"] = np.concatenate([weights[f"{x}.{part}"] for x in ("control", "estimate")])
    graph = _unrolled(model, weights)
    windows = np.lib.stride_tricks.sliding_window_view(READINGS, model.manifest.window, axis=0)
    latents = model.policy.encode(torch.tensor(windows.transpose(0, 2, 1), dtype=torch.float32)).numpy()
    for precision, each in ("float32", graph), ("int8", quantise(graph, weights, latents)):
        interpreter, window = Interpreter(model_content=to_tflite(each), num_threads=1), _window(model)
        interpreter.allocate_tensors()
        x, y = interpreter.get_input_details()[0]["index"], interpreter.get_output_details()[0]["index"]

        def run(interpreter=interpreter, rows=window[0], x=x, y=y) -> Float32:
            interpreter.set_tensor(x, rows)
            interpreter.invoke()
            return interpreter.get_tensor(y)[0]

        yield f"TFLite unrolled, {precision}", _sliding(window, run)


def _unrolled(model: Model, weights: dict[str, Float32]) -> onnx.ModelProto:
    """The LSTM unrolled over the window. Only the recurrence goes row by row: input products are batched."""
    op, lstm = Tracer(weights), model.policy.lstm
    x = Symbol(op, "x")
    for layer in range(lstm.num_layers):
        h = c = None
        outputs = []
        for from_input in op.split(op.linear(x, f"policy.{layer}.input"), model.manifest.window, axis=0):
            name = f"policy.{layer}.hidden"
            from_hidden = op.constant(weights[f"{name}.bias"][None]) if h is None else op.linear(h, name)
            i, f, g, o = op.split(from_input + from_hidden, 4, axis=1)
            c = op.sigmoid(i) * op.tanh(g) if c is None else op.sigmoid(f) * c + op.sigmoid(i) * op.tanh(g)
            outputs.append(h := op.sigmoid(o) * op.tanh(c))
        x = op.concat(outputs, axis=0) if layer + 1 < lstm.num_layers else h
    for layer in "decoder.0", "decoder.1":
        x = op.relu(op.linear(x, layer))
    y = op.linear(x, "control")
    ends = (
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)]
        for name, shape in (("x", _window(model).shape[1:]), (y.name, None))
    )
    graph = helper.make_graph(op.nodes, "unrolled", *ends, list(op.constants.values()))
    made = helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=IR_VERSION)
    return onnx.shape_inference.infer_shapes(made, strict_mode=True)
