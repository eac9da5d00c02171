"""`Controller` gives what torch gives on whole windows, on every engine and for every shape of network."""

import functools
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import shred_runtime
from shred_common.metrics import relative_l2
from shred_edge import Controller, InputError
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_train.model.shred import decode
from testkit.factories.models import by_the_paper, random_bundle

SHAPES = [
    {"sensors": 6, "window": 25},
    {"sensors": 1, "window": 1, "hidden": 4, "layers": 1, "decoder": ()},
    {"sensors": 2, "window": 2, "hidden": 7, "layers": 3, "decoder": (5,)},
    {"sensors": 3, "window": 7, "hidden": 16, "layers": 2, "decoder": (9, 11, 13)},
    {"sensors": 2, "window": 4, "hidden": 9, "decoder": (5,), "cell": "gru", "forecaster_layers": 2},
    {"sensors": 2, "window": 2, "hidden": 6, "decoder": (5,), "delayed": True, "forecaster_hidden": 3},
    {"sensors": 3, "window": 5, "hidden": 24, "decoder": (5,), "layer_norm": True},
    {
        "sensors": 3,
        "window": 5,
        "hidden": 24,
        "decoder": (),
        "cell": "gru",
        "layer_norm": True,
        "delayed": True,
    },
]


@functools.cache
def built(shape):
    return random_bundle(**SHAPES[shape])


@st.composite
def episodes(draw):
    """A shape, and readings for it that outlast two windows, with any of them missing."""
    shape = draw(st.integers(0, len(SHAPES) - 1))
    size = draw(st.integers(1, 2 * SHAPES[shape]["window"] + 5)), SHAPES[shape]["sensors"]
    readings = 2 * np.random.default_rng(draw(st.integers(0, 999))).normal(size=size)
    return shape, np.where(draw(arrays(bool, size)), np.nan, readings)


@pytest.mark.parametrize("engine", ["c", "litert", "numpy"])
@settings(max_examples=60)
@given(episodes())
def test_every_float_engine_equals_torch_on_whole_windows(engine, episode):
    (model, bundle), readings = built(episode[0]), episode[1]
    controller = Controller(load_verified_runner(bundle, "float32", engine))

    for reading, expected in zip(readings, by_the_paper(model, readings), strict=True):
        assert_allclose(controller.forecast, expected["forecast"], rtol=0, atol=1e-5)
        assert_allclose(controller.step(reading), expected["command"], rtol=0, atol=1e-5)
        assert_allclose(controller.estimate()["state"], expected["state"], rtol=0, atol=1e-5)


@settings(max_examples=20)
@given(episodes())
def test_the_golden_reference_is_the_papers_too(episode):
    (model, _), readings = built(episode[0]), episode[1]
    coefficients, forecasts = model.trace(readings)
    expected = by_the_paper(model, readings)

    assert_allclose(
        decode(model.manifest.outputs, model.bases, coefficients)["state"],
        [step["state"] for step in expected],
        atol=1e-5,
    )
    assert_allclose(forecasts, [step["forecast"] for step in expected], atol=1e-5)


ON_AN_OLD_BOARD = """
import sys, numpy as np
from shred_edge import Controller
assert np.__version__.startswith("1.26")
bundle, episodes, out = sys.argv[1:]
commands = {}
for precision in ("float32", "int8"):
    controller = Controller.load(bundle, precision)
    assert controller.engine == "tflite-runtime"
    commands[precision] = [controller.reset() or list(map(controller.step, e)) for e in np.load(episodes)]
np.savez(out, **commands)
"""


@pytest.mark.parametrize("shape", range(len(SHAPES)))
def test_tflite_runtime_2_14_gives_the_same_commands(legacy_python, tmp_path, shape):
    (model, bundle), rng = built(shape), np.random.default_rng(shape)
    size = 8, 55, SHAPES[shape]["sensors"]
    lost = rng.random(size) < np.linspace(0, 1, 8)[:, None, None]
    readings = np.where(lost, np.nan, rng.normal(size=size))
    files = [tmp_path / name for name in ("policy.shred", "readings.npy", "commands.npz")]
    bundle.write(files[0])
    np.save(files[1], readings)
    root = Path(shred_runtime.__file__).parents[2]
    path = os.pathsep.join(str(root / part) for part in ("app", "common", "edge_runtime", "firmware_bridge"))

    environment = {"PYTHONPATH": path, "PATH": ""}  # it has no compiler
    subprocess.run([legacy_python, "-c", ON_AN_OLD_BOARD, *files], check=True, env=environment)

    commands = np.load(files[2])
    expected = np.array([[step["command"] for step in by_the_paper(model, episode)] for episode in readings])
    assert_allclose(commands["float32"], expected, rtol=0, atol=1e-5)
    assert relative_l2(expected, commands["int8"]) < 0.01


@pytest.fixture
def controller():
    return Controller(load_verified_runner(built(3)[1], "float32"))


def test_reset_gives_the_same_outputs_again(controller):
    readings = np.random.default_rng(0).normal(size=(10, 3))
    first = list(map(controller.step, readings))
    controller.reset()

    assert_array_equal(list(map(controller.step, readings)), first)


def test_only_advance_changes_the_controller(controller):
    expected = [controller.step([1, 2, 3]), controller.step([0, 0, 0])]
    controller.reset()

    controller.act([9, 9, 9])
    first = controller.act([1, 2, 3])
    controller.advance()

    assert_array_equal([first, controller.step([0, 0, 0])], expected)
    with pytest.raises(RuntimeError, match="needs an act"):
        controller.advance()


@pytest.mark.parametrize("wild", [np.inf, -np.inf, 1e300])
def test_a_reading_that_float32_cannot_hold_counts_as_missing(controller, wild):
    assert_array_equal(controller.act([1, wild, 3]), controller.act([1, np.nan, 3]))


@pytest.mark.parametrize("reading", [1.0, [1.0], [1, 2, 3, 4], [[1, 2, 3]]])
def test_a_reading_of_the_wrong_shape_is_refused_and_not_broadcast(controller, reading):
    with pytest.raises(InputError, match="one value for each of s0, s1, s2"):
        controller.step(reading)
