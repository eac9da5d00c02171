"""The C engine is taken where it can be built, and nothing depends on a compiler or on the cache."""

import subprocess
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from shred_edge import Controller, ShredError
from shred_runtime.bundle.archive import pack
from shred_runtime.control.c.compiled import CompiledSupervisor
from shred_runtime.control.handover import supervise
from shred_runtime.inference.c import library, program
from shred_runtime.inference.engine_selection import load_verified_runner
from testkit import requirements
from testkit.factories.models import random_bundle
from testkit.factories.stateful import heater_bundle
from testkit.factories.supervisors import calibrated_bundle, healthy


@pytest.fixture(autouse=True)
def _gcc():
    requirements.tool("gcc", "gcc")


@pytest.fixture
def new_machine(tmp_path, monkeypatch):
    """An empty cache. Call the result to start a new process, as far as libraries go."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    library._load.cache_clear()
    return library._load.cache_clear


def chosen(bundle, engine="auto"):
    return load_verified_runner(bundle, "float32", engine, may_compile=True)


def test_a_run_takes_c_for_the_network_and_the_supervisor():
    assert isinstance(supervise(chosen(calibrated_bundle()), None), CompiledSupervisor)


def test_with_no_compiler_it_takes_litert_and_says_nothing(new_machine, monkeypatch, caplog):
    monkeypatch.setenv("PATH", "")

    assert chosen(calibrated_bundle()).engine.name == "litert"
    assert not caplog.text
    with pytest.raises(ShredError, match="apt install gcc"):
        chosen(calibrated_bundle(), "c")


def test_a_compiler_that_fails_is_reported_and_passed_over(new_machine, monkeypatch, caplog):
    monkeypatch.setattr(library, "FLAGS", ("-ffast-math",))

    assert chosen(calibrated_bundle()).engine.name == "litert"
    assert "without -ffast-math" in caplog.text


def test_a_damaged_or_unwritable_cache_is_no_obstacle(new_machine, tmp_path, monkeypatch):
    chosen(calibrated_bundle())
    (kept,) = tmp_path.glob("cache/**/*.so")
    content = kept.read_bytes()
    kept.unlink()  # it is mapped, so it must not be written over
    kept.write_bytes(content[: len(content) // 2])
    new_machine()
    assert chosen(calibrated_bundle()).engine.name == "c"
    assert kept.read_bytes() == content

    monkeypatch.setenv("XDG_CACHE_HOME", str(kept / "not a folder"))
    new_machine()
    assert chosen(calibrated_bundle()).engine.name == "c"


def test_bundles_of_one_shape_share_a_library_and_not_their_weights(monkeypatch):
    """So no name or weight of a bundle's is ever compiled."""
    first, other = calibrated_bundle(), random_bundle(hidden=8, decoder=(8,), seed=1)[1]
    other = replace(other, manifest=replace(other.manifest, sensors=["#error", "b", "c"]))
    controllers = [Controller(chosen(first))]
    monkeypatch.setattr(subprocess, "run", None)
    controllers.append(Controller(chosen(other)))

    for controller, bundle in zip(controllers, (first, other), strict=True):
        reference = Controller(chosen(bundle, "numpy"))
        assert controller.engine == "c"
        assert_allclose([*map(controller.step, healthy(9))], [*map(reference.step, healthy(9))], atol=1e-5)


@pytest.mark.parametrize(
    ("folder", "name", "shape"),
    [
        ("weights", "decoder.0.weight", (8, 99)),
        ("weights", "control.bias", (99,)),
        ("start", "primed", (1, 3)),
    ],
)
def test_arrays_that_do_not_fit_together_never_reach_c(folder, name, shape, monkeypatch):
    bundle = calibrated_bundle()
    wrong = replace(bundle, members={**bundle.members, **pack(folder, {name: np.ones(shape, np.float32)})})
    monkeypatch.setattr(library, "_load", None)

    with pytest.raises(ShredError, match="c cannot run it"):
        chosen(wrong, "c")


def test_a_large_field_is_left_to_litert_unless_c_is_asked_for(monkeypatch):
    monkeypatch.setattr(program, "LARGE_BASIS_SIZE", 60)
    default, c = (Controller(chosen(calibrated_bundle(), engine)) for engine in ("auto", "c"))

    assert default.engine == "litert"
    assert_allclose(c.step([0.1, 0.2, 0.3]), default.step([0.1, 0.2, 0.3]), atol=1e-5)


def test_a_controller_in_c_is_told_what_was_applied_and_needs_an_act_to_advance():
    c, reference = (Controller.load(heater_bundle(), engine=engine) for engine in ("auto", "numpy"))

    for _ in range(20):
        commands = [each.act([38.0, 39.0, 40.0, 40.0]) for each in (c, reference)]
        for each in c, reference:
            each.advance([1.0, 1.0])

    assert c.engine == "c"
    assert_allclose(*commands, rtol=1e-5)
    c.act([40.0] * 4)
    c.reset()
    with pytest.raises(RuntimeError, match="needs an act"):
        c.advance()
