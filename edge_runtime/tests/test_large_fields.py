"""A control with a basis too large for the cache: decoded in int8, and read only if it is used."""

import os
import pickle
import subprocess
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

import shred_runtime
from shred_common.metrics import relative_l2
from shred_edge import Controller, InputError, ShredError
from shred_export.bundle import build_bundle
from shred_export.tflite.int8_basis import MAX_ERROR, quantised_basis
from shred_runtime.bundle.archive import Bundle, pack
from shred_runtime.bundle.manifest import Output
from shred_runtime.control.actuators import Actuators
from shred_runtime.control.supervisor import Supervisor, TickInput
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_train.model.build import networks
from shred_train.run_folder import Run
from testkit.factories.models import random_model

SIZE, RANK = 40_000, 64
SEEN, UNSEEN = np.random.default_rng(0).normal(size=(2, 60, 3))
ON_AN_OLD_BOARD = """
import sys, numpy as np
from shred_edge import Controller
controller = Controller.load(sys.argv[1], "int8", "tflite-runtime")
np.save(sys.argv[2], [controller.step(reading) for reading in np.load(sys.argv[2])])
"""


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """The bundle's path, and torch's commands for readings that export never saw."""
    model, settings = random_model()
    manifest = replace(model.manifest, outputs=[Output("force", "control", SIZE, RANK, compressed=True)])
    policy, forecaster = networks(manifest, settings)
    policy.scale.copy_(1 / torch.arange(1, RANK + 1))
    basis = np.random.default_rng(1).standard_normal((RANK, SIZE), np.float32) / 200
    model = replace(model, manifest=manifest, policy=policy, forecaster=forecaster, bases={"force": basis})
    summary = {"episodes": {}, "plant": None, "errors": {}, "errors_on": "validation"}
    path = tmp_path_factory.mktemp("large") / "policy.shred"
    build_bundle(Run(model, settings, summary, [(SEEN, model.trace(SEEN)[0])], {}), path).write(path)
    return path, model.trace(UNSEEN)[0] @ basis


@pytest.mark.parametrize(("precision", "least", "most"), [("float32", 0, 1e-5), ("int8", 2e-3, 0.01)])
def test_the_controller_and_the_supervisor_decode_alike_and_within_one_percent(made, precision, least, most):
    path, expected = made
    controller, supervisor = (
        Controller.load(path, precision),
        Supervisor(load_verified_runner(Bundle.load(path), precision)),
    )

    commands = np.array([controller.step(reading) for reading in UNSEEN])

    assert least < relative_l2(expected, commands) < most
    assert_array_equal(supervisor.step(TickInput(0.0, UNSEEN[0].tolist())).commands["force"], commands[0])


def test_tflite_runtime_2_14_decodes_it_too(made, legacy_python, tmp_path):
    np.save(rows := tmp_path / "rows.npy", UNSEEN)
    root = Path(shred_runtime.__file__).parents[2]
    path = os.pathsep.join(str(root / part) for part in ("app", "common", "edge_runtime", "firmware_bridge"))

    subprocess.run(
        [legacy_python, "-c", ON_AN_OLD_BOARD, made[0], rows], check=True, env={"PYTHONPATH": path}
    )

    assert relative_l2(made[1], np.load(rows)) < 0.01


def test_the_rounding_of_the_basis_counts_against_int8(made):
    assert Bundle.load(made[0]).manifest.variants["int8"].deviation > 2e-3


def test_the_golden_vectors_cover_the_decoding(made):
    bundle = Bundle.load(made[0])
    other = pack("golden", {"values.0": 1.1 * bundle.arrays("golden")["values.0"]})

    with pytest.raises(ShredError, match="golden vectors"):
        load_verified_runner(replace(bundle, members={**bundle.members, **other}), "int8")


def test_a_nan_is_not_rounded_to_a_command(made):
    runner = load_verified_runner(Bundle.load(made[0]), "int8")
    actuators = Actuators(runner.bundle, None, runner.engine.decoders)

    assert actuators.command(np.r_[np.ones(RANK - 1), np.nan].astype(np.float32)) is None


def test_in_int8_python_never_holds_the_float_basis(made):
    tracemalloc.start()
    Controller.load(made[0], "int8").step(UNSEEN[0])
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()

    assert peak < 4 * SIZE * RANK


def test_damage_to_a_large_member_is_found_on_opening_and_again_on_reading(made, tmp_path):
    content, path = bytearray(made[0].read_bytes()), tmp_path / "policy.shred"
    path.write_bytes(content)
    opened = Bundle.load(path)
    content[content.index(opened.members["bases/0.npy"][:4096]) + 4 * SIZE] ^= 1

    path.write_bytes(content)

    with pytest.raises(InputError, match="changed since it was opened"):
        opened.basis("force")
    with pytest.raises(InputError, match="damaged"):
        Bundle.load(path)


def test_a_bundle_outlives_its_file_and_can_be_sent_to_a_worker(made, tmp_path):
    (path := tmp_path / "policy.shred").write_bytes(made[0].read_bytes())
    opened = Bundle.load(path)
    path.unlink()

    assert_array_equal(pickle.loads(pickle.dumps(opened)).basis("force"), Bundle.load(made[0]).basis("force"))


def test_a_basis_that_int8_cannot_hold_stays_in_float():
    rng = np.random.default_rng(0)
    basis, flat = rng.standard_normal((64, 5000), np.float32), rng.standard_normal((50, 64), np.float32)

    assert quantised_basis(basis, flat / np.arange(1, 65, dtype=np.float32)).error < MAX_ERROR
    # Modes that are nearly alike, and cancel: what is left of them is below the rounding.
    assert quantised_basis(basis[0] + 0.01 * basis, flat - flat.mean(axis=1, keepdims=True)) is None
