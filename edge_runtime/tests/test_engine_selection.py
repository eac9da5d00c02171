"""Only an engine that reproduces the golden vectors is chosen, and any fallback is reported."""

from dataclasses import replace

import pytest
from ai_edge_litert import schema_py_generated as schema
from flatbuffers import Builder

from shred_edge import InputError, ShredError
from shred_runtime.inference import engine_selection, engines
from shred_runtime.inference.engine_selection import load_verified_runner
from testkit.factories.models import random_bundle


@pytest.fixture(scope="module")
def bundle():
    _, built = random_bundle()
    return with_int8(built, harmless=True)


def with_int8(bundle, **changes):
    variants = {**bundle.manifest.variants, "int8": replace(bundle.manifest.variants["int8"], **changes)}
    return replace(bundle, manifest=replace(bundle.manifest, variants=variants))


def edited(bundle, graph, edit):
    name = f"graphs/{graph}.tflite"
    model = schema.ModelT.InitFromPackedBuf(bundle.members[name], 0)
    edit(model)
    builder = Builder()
    builder.Finish(model.Pack(builder), file_identifier=b"TFL3")
    return replace(bundle, members={**bundle.members, name: bytes(builder.Output())})


def misscale(model):
    for tensor in model.subgraphs[0].tensors:
        if tensor.type == schema.TensorType.INT8:
            tensor.quantization.scale = [2.0]


def from_the_future(model):
    model.operatorCodes[0].version = 99


@pytest.mark.parametrize(
    ("harmless", "time_ratio", "chosen"),
    [(True, 0.5, "int8"), (True, 1.0, "float32"), (False, 0.5, "float32")],
)
def test_auto_takes_int8_only_where_it_is_faster_and_harmless(
    bundle, monkeypatch, harmless, time_ratio, chosen
):
    monkeypatch.setattr(engine_selection, "_time_ratio", lambda *_: time_ratio)

    assert load_verified_runner(with_int8(bundle, harmless=harmless)).engine.precision == chosen


def test_a_variant_with_wrong_numbers_is_refused_if_asked_for_and_else_passed_over(bundle, caplog):
    wrong = edited(bundle, "act.int8", misscale)

    with pytest.raises(ShredError, match=r"int8 is not safe on this machine.*golden vectors"):
        load_verified_runner(wrong, "int8")
    assert load_verified_runner(wrong).engine.precision == "float32"
    assert "Using float32" in caplog.text


def test_an_operator_newer_than_the_interpreter_falls_back_in_turn_and_says_so(bundle, caplog):
    newer = edited(bundle, "advance.float32", from_the_future)
    assert load_verified_runner(newer).engine.name == "onnxruntime"
    assert "litert cannot run it" in caplog.text

    unreadable = replace(newer, members={**newer.members, "graphs/act.float32.onnx": b"no graph"})
    assert load_verified_runner(unreadable).engine.name == "numpy"
    assert "onnxruntime cannot run it" in caplog.text


@pytest.mark.parametrize(("time_ratio", "chosen"), [(0.5, "onnxruntime-gpu"), (1.0, "litert")])
def test_a_gpu_provider_is_taken_only_if_it_proves_faster(bundle, monkeypatch, time_ratio, chosen):
    """The processor's provider stands in for CUDA's."""
    monkeypatch.setattr(engines, "GPU_PROVIDER", "CPUExecutionProvider")
    monkeypatch.setattr(engine_selection, "has_gpu_provider", lambda: True)
    monkeypatch.setattr(engine_selection, "_time_ratio", lambda *_: time_ratio)

    assert load_verified_runner(bundle, "float32").engine.name == chosen
    assert load_verified_runner(bundle, "float32", "numpy").engine.name == "numpy"


def test_a_gpu_provider_that_does_not_start_is_passed_over(bundle, monkeypatch, caplog):
    monkeypatch.setattr(engine_selection, "has_gpu_provider", lambda: True)
    monkeypatch.setattr(engines, "GPU_PROVIDER", "AbsentExecutionProvider")

    assert load_verified_runner(bundle, "float32").engine.name == "litert"
    assert "it has no AbsentExecutionProvider" in caplog.text


def test_an_error_of_onnx_runtimes_in_mid_run_is_a_refusal(bundle):
    graphs = {
        "graphs/act.float32.onnx": random_bundle(sensors=2, hidden=4)[1].members["graphs/act.float32.onnx"]
    }

    with pytest.raises(ShredError, match="onnxruntime cannot run it"):
        load_verified_runner(replace(bundle, members={**bundle.members, **graphs}), "float32", "onnxruntime")


def test_tensors_are_bound_by_name(bundle):
    def reorder(model):
        graph = model.subgraphs[0]
        graph.inputs, graph.outputs = graph.inputs[::-1], graph.outputs[::-1]

    assert load_verified_runner(edited(bundle, "advance.float32", reorder), "float32").engine.name == "litert"


def test_the_golden_vectors_cover_the_scaling(bundle):
    scaling = {**bundle.manifest.scaling, "scale": [1.0, 1.0, 1.0]}

    with pytest.raises(ShredError, match="golden vectors"):
        load_verified_runner(replace(bundle, manifest=replace(bundle.manifest, scaling=scaling)))


@pytest.mark.parametrize(
    ("precision", "engine", "message"),
    [
        ("int9", "auto", 'Did you mean "int8"'),
        ("auto", "litter", 'Did you mean "litert"'),
        ("int8", "numpy", "float32 only"),
        ("auto", "tflite-runtime", "pip install tflite-runtime"),
    ],
)
def test_an_impossible_choice_names_the_fix(bundle, precision, engine, message):
    with pytest.raises(InputError, match=message):
        load_verified_runner(bundle, precision, engine)
