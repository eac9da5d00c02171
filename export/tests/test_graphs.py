"""The exported ONNX and TFLite graphs must be portable, and give torch's numbers."""

import numpy as np
import onnx
import pytest
from ai_edge_litert import schema_py_generated as schema
from numpy.testing import assert_allclose

from shred_common.metrics import relative_l2
from shred_edge import ShredError
from shred_export import bundle as bundle_module
from shred_export.onnx.quantise import round_weights
from shred_export.tflite.from_onnx import to_tflite
from shred_runtime.inference.engine_selection import golden_error
from shred_runtime.inference.engines import open_engine
from shred_runtime.inference.policy_runner import PolicyRunner
from testkit.factories.models import random_bundle


@pytest.fixture(scope="module")
def bundle():
    return random_bundle()[1]


@pytest.mark.parametrize(("precision", "tolerance"), [("float32", 1e-5), ("int8", 1e-2)])
def test_the_onnx_graphs_are_valid_and_give_torchs_numbers(bundle, precision, tolerance):
    onnx.checker.check_model(bundle.members[f"graphs/act.{precision}.onnx"], full_check=True)

    assert golden_error(PolicyRunner(bundle, open_engine(bundle, "onnxruntime", precision))) < tolerance


def test_the_tflite_graphs_hold_only_builtins_no_hidden_state_and_one_scale_a_tensor(bundle):
    graphs = [content for name, content in bundle.members.items() if name.endswith(".tflite")]
    assert len(graphs) == 3
    for model in (schema.ModelT.InitFromPackedBuf(content, 0) for content in graphs):
        assert all(code.builtinCode != schema.BuiltinOperator.CUSTOM for code in model.operatorCodes)
        assert max(code.version for code in model.operatorCodes) <= 9
        for tensor in model.subgraphs[0].tensors:
            assert not tensor.isVariable
            assert tensor.quantization is None or len(tensor.quantization.scale) == 1


def test_int8_is_really_smaller_and_its_distance_from_torch_is_recorded(bundle):
    exact, quantised = (len(bundle.members[f"graphs/act.{p}.tflite"]) for p in ("float32", "int8"))
    variants = bundle.manifest.variants

    assert quantised < 0.4 * exact
    assert variants["float32"].deviation < 1e-5 < variants["int8"].deviation < 0.01


def test_an_unknown_operator_is_refused_by_name(bundle):
    model = onnx.load_from_string(bundle.members["graphs/act.float32.onnx"])
    next(node for node in model.graph.node if node.op_type == "Relu").op_type = "Softplus"

    with pytest.raises(ShredError, match='"Softplus" cannot be lowered'):
        to_tflite(model)


def test_export_refuses_graphs_that_differ_from_torch(monkeypatch):
    def swapping(model):
        next(node for node in model.graph.node if node.op_type == "Sigmoid").op_type = "Tanh"
        return to_tflite(model)

    monkeypatch.setattr(bundle_module, "to_tflite", swapping)

    with pytest.raises(ShredError, match="differ from torch"):
        random_bundle()


def test_rounding_that_knows_the_inputs_beats_rounding_to_nearest():
    rng = np.random.default_rng(0)
    weight, mixing = rng.normal(size=(50, 60)).astype(np.float32), rng.normal(size=(5, 60))
    seen, unseen = rng.normal(size=(2, 200, 5)) @ mixing

    levels, scales = round_weights(weight, seen)

    assert_allclose(scales * 127, np.abs(weight).max(axis=1), rtol=1e-6)
    ours, nearest = (
        relative_l2(unseen @ weight.T, unseen @ rounded.T * scales)
        for rounded in (levels, np.rint(weight / scales[:, None]))
    )
    assert ours < nearest / 2
