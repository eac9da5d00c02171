"""`codegen`: the C gives what `Controller` gives, under every compiler, and its mistakes are refused."""

import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from shred_common.metrics import relative_l2
from shred_edge import Controller, InputError
from shred_edge.api.codegen import codegen
from shred_export.c.controller import PRIVATE_PREFIXES
from shred_runtime.bundle.archive import Bundle
from testkit.factories.models import bundle_of, random_bundle, random_stateful_model
from testkit.factories.stateful import heater_bundle, scheduled_bundle
from testkit.infrastructure.compilers import WARNINGS, CompiledPolicy, compile_c

SAMPLES = Path(__file__).with_name("formats")
WINDOWED, STATEFUL = (SAMPLES / version / "policy.shred" for version in "12")
RIG = SAMPLES / "2/rig.toml"
M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
MAIN = """
#include <math.h>
#include <stdio.h>
#include "left.h"
#include "right.h"

int main(void) {
  static left_state left;
  static right_state right;
  static const float odd[] = {NAN, INFINITY, -3e38f, 0, 1e-42f, 0.1f, 0.1f, 0.1f, 0.1f, 50};
  float reading[LEFT_SENSORS], command[LEFT_CONTROLS], other[RIGHT_CONTROLS];
  if (!left_selftest(&left) || !right_selftest(&right)) return 1;
  for (unsigned n = 0, random = 1; n < 3000; n++) {
    for (int i = 0; i < LEFT_SENSORS; i++) {
      random = random * 1664525u + 1013904223u;
      reading[i] = (random >> 8) % 1000 < n % 1000 ? odd[(random >> 20) % 10] : sinf((float)n / 9);
    }
    left_step(&left, reading, command);
    right_resume(&right);
    right_step(&right, reading, other);
    if (!isfinite(other[0])) return 2;
  }
  return 0;
}
"""


def written(bundle, folder):
    bundle.write(folder / "made.shred")
    return folder / "made.shred"


def gappy_readings(path, steps=150):
    """Smooth readings of the size that training saw, of which a fifth are missing."""
    manifest, rng = Bundle.load(path).manifest, np.random.default_rng(0)
    rows = np.sin(0.1 * np.arange(steps)[:, None] + np.arange(len(manifest.sensors)))
    rows[rng.random(rows.shape) < 0.2] = np.nan
    return (rows * manifest.scaling["scale"] + manifest.scaling["offset"]).astype(np.float32)


BUNDLES = {
    "format 1": lambda _: WINDOWED,
    "format 2": lambda _: STATEFUL,
    "a linear law alone": lambda _: heater_bundle(),
    "a gain schedule": lambda _: scheduled_bundle(),
    "POD and two layers": lambda folder: written(random_bundle(hidden=19, decoder=(70, 33))[1], folder),
    "a delayed window": lambda folder: written(
        random_bundle(hidden=4, decoder=(5,), delayed=True)[1], folder
    ),
    "a window of one": lambda folder: written(
        random_bundle(window=1, sensors=1, hidden=3, decoder=(5,))[1], folder
    ),
    "a GRU and a layer norm": lambda folder: written(
        random_bundle(hidden=5, decoder=(5,), cell="gru", layer_norm=True)[1], folder
    ),
}


@pytest.mark.parametrize("kind", BUNDLES)
def test_a_step_gives_what_the_controller_gives(kind, tmp_path):
    path = BUNDLES[kind](tmp_path)
    c = CompiledPolicy(tmp_path / "c", codegen(path, tmp_path / "c"))
    controller, readings = Controller.load(path, "float32", "numpy"), gappy_readings(path)

    assert c.passes_selftest()
    modes, commands = zip(*map(c.step, readings), strict=True)

    assert relative_l2(np.array([controller.step(row) for row in readings]), np.array(commands)) < 1e-4
    missing = np.isnan(readings)
    assert (
        list(modes)
        == np.select([missing.all(axis=1), missing.any(axis=1)], ["blind", "partial"], "live").tolist()
    )


@pytest.mark.parametrize("network_reads_it", [False, True])
def test_a_stateful_policy_is_told_what_was_applied(network_reads_it, tmp_path):
    network = bundle_of(random_stateful_model(3, 5, (6, 6), 2, reads_shortfall=True))
    path = written(network, tmp_path) if network_reads_it else heater_bundle()
    c = CompiledPolicy(tmp_path / "c", codegen(path, tmp_path / "c"))
    told, untold = (Controller.load(path, "float32", "numpy") for _ in range(2))

    for reading in gappy_readings(path):
        command, wanted, otherwise = c.step(reading, "act")[1], told.act(reading), untold.step(reading)
        assert_allclose(command, wanted, rtol=1e-4, atol=1e-4)
        c.call("advance", command / 2 - 1)
        told.advance(wanted / 2 - 1)

    assert relative_l2(wanted, otherwise) > 0.01
    c.step(reading, "act")
    c.call("advance", np.full_like(command, np.nan))
    assert np.isfinite(c.step(reading)[1]).all()


def test_int8_takes_under_half_the_flash_and_stays_within_the_bundles_tolerance(tmp_path):
    path = written(bundle := bundle_of(random_stateful_model(6, 50, (66, 66), 8)), tmp_path)
    exact, small = (codegen(path, tmp_path / each, precision=each) for each in ("float32", "int8"))
    c, controller = CompiledPolicy(tmp_path / "int8", small), Controller.load(path, "float32", "numpy")

    pairs = [(controller.step(reading), c.step(reading)[1]) for reading in gappy_readings(path)]

    assert small["constants_bytes"] < exact["constants_bytes"] / 2
    assert (
        1e-5
        < relative_l2(*map(np.array, zip(*pairs, strict=True)))
        < bundle.manifest.variants["int8"].tolerance
    )
    assert c.passes_selftest()


@pytest.mark.parametrize("field", ["decoder_0_bias", "projection_bias"])
def test_the_selftest_finds_a_wrong_weight_in_the_policy_or_the_forecaster(field, tmp_path):
    result, constants = codegen(WINDOWED, tmp_path), tmp_path / "policy_constants.h"
    constants.write_text(re.sub(rf"({field} \*/\s*){{[^}}]*}}", r"\1{0.5f}", constants.read_text()))

    assert not CompiledPolicy(tmp_path, result).passes_selftest()


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Two policies in one folder: a windowed one in int8, and a stateful one with its supervisor."""
    folder = tmp_path_factory.mktemp("pair")
    codegen(WINDOWED, folder, name="left", precision="int8")
    codegen(STATEFUL, folder, name="right", rig=RIG)
    (folder / "main.c").write_text(MAIN)
    return folder


@pytest.mark.parametrize("language", [["-std=c99", "-Os"], ["-xc++", "-std=c++11", "-O2"]], ids=["C", "C++"])
@pytest.mark.parametrize(
    "compiler",
    [["gcc"], ["clang"], ["arm-none-eabi-gcc", *M4], ["avr-gcc", "-mmcu=atmega328p"]],
    ids=lambda compiler: compiler[0],
)
def test_it_compiles_without_a_warning(compiler, language, pair, tmp_path):
    for name in "left", "right":
        compile_c(*compiler, *language, *WARNINGS, "-c", pair / f"{name}.c", "-o", tmp_path / "policy.o")


@pytest.mark.parametrize("compiler", [["gcc"], ["clang", "-march=native"]], ids=lambda compiler: compiler[0])
def test_two_policies_share_a_program_that_is_clean_under_sanitizers(compiler, pair, tmp_path):
    sanitizers = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    compile_c(*compiler, "-std=c99", *sanitizers, *pair.glob("*.c"), "-lm", "-o", tmp_path / "main")

    run = subprocess.run([tmp_path / "main"], capture_output=True, text=True, check=False)

    assert (run.returncode, run.stderr) == (0, "")


def test_it_has_no_heap_and_no_variable_and_its_flash_is_as_printed(tmp_path):
    result = codegen(STATEFUL, tmp_path, rig=RIG)
    compile_c("avr-gcc", "-mmcu=atmega328p", "-Os", "-c", tmp_path / "policy.c", "-o", tmp_path / "policy.o")

    needed = subprocess.check_output(["avr-nm", "-u", tmp_path / "policy.o"], text=True).split()[1::2]
    sizes = subprocess.check_output(["avr-size", tmp_path / "policy.o"], text=True)
    flash, *variables = map(int, sizes.splitlines()[1].split()[:3])

    assert {name for name in needed if not name.startswith("__")} <= {
        "memcpy",
        "memset",
        "memcmp",
        "sqrt",
        "sqrtf",
    }
    sections = subprocess.check_output(["avr-size", "-A", tmp_path / "policy.o"], text=True)
    assert sum(map(int, re.findall(r"\.rodata\S*\s+(\d+)", sections))) < 64  # an AVR copies these to its RAM
    assert variables == [0, 0]
    assert 0.7 * result["flash_bytes"] < flash <= result["flash_bytes"]


def test_the_guide_runs_as_written(cli, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/guides/microcontrollers.md").read_text(encoding="utf-8")
    generate, build = (line.split() for line in re.findall(r"```sh\n(.*?)```", page, re.DOTALL))
    for file in "policy.shred", "rig.toml":
        shutil.copy(SAMPLES / "1" / file, tmp_path)
    monkeypatch.chdir(tmp_path)
    Path("main.c").write_text(re.findall(r"```c\n(.*?)```", page, re.DOTALL)[0])

    cli(*generate[1:])
    compile_c(*build)

    assert subprocess.check_output("./main", text=True).count("not live") == 1


def test_fast_math_is_refused_since_it_would_hide_a_missing_reading(pair):
    with pytest.raises(AssertionError, match="without -ffast-math"):
        compile_c("gcc", "-ffast-math", "-fsyntax-only", pair / "left.c")


def test_names_stay_text(tmp_path):
    bundle = Bundle.load(WINDOWED)
    names = ["*/ #error x /* ??/", 'θ "$name" policy_x\n#error y\u202e\\']
    path = written(replace(bundle, manifest=replace(bundle.manifest, sensors=names)), tmp_path)

    codegen(path, tmp_path / "c", name="fan")

    compile_c("gcc", "-std=c99", *WARNINGS, "-fsyntax-only", tmp_path / "c/fan.c")
    assert 'θ "$name" policy_x' in (tmp_path / "c/fan.h").read_text(encoding="utf-8")


def test_a_rig_decodes_only_its_points_and_says_what_is_left_out(cli, tmp_path):
    path = written(random_bundle(hidden=4, decoder=(5,))[1], tmp_path)
    (tmp_path / "rig.toml").write_text(
        '[links.a]\nport = "none"\n[sensors]\ns0 = { link = "a", scale = 2 }\ns1 = { link = "a" }\n'
        's2 = { link = "a" }\n[actuators]\njets = { link = "a", index = [7, 3] }\n'
    )
    result = cli.json("codegen", path, "--rig", tmp_path / "rig.toml", "--out", tmp_path / "c")
    reading = [0.1, 0.2, 0.3]

    mode, command = CompiledPolicy(tmp_path / "c", result).step(reading)

    assert mode == "live"
    assert_allclose(command, Controller.load(path, "float32", "numpy").step(reading)[[7, 3]], rtol=1e-4)
    assert "basis_0_weight[3][PADDED(2)]" in (tmp_path / "c/policy_network.h").read_text()
    assert {"the estimate state", "the rig file's scale and offset of s0: apply them yourself"} <= {
        *result["left_out"]
    }
    assert 'actuator "jets" has no min or max' in result["warnings"][0]


def test_a_policy_that_is_too_large_is_told_how_to_shrink(cli, tmp_path):
    path = written(random_bundle(hidden=16, decoder=(100, 100))[1], tmp_path)

    printed = cli("codegen", path, "--out", tmp_path / "c").out

    for advice in "too large for a small Cortex-M", "--precision int8", "--encoder stateful", "--max-weights":
        assert advice in printed


@pytest.mark.parametrize("name", ["", "2fast", "a-b", "../up", "a__b", "math", "Arduino", "é", "update"])
def test_a_name_that_cannot_be_used_is_refused(name, tmp_path):
    with pytest.raises(InputError, match="The name"):
        codegen(WINDOWED, tmp_path, name=name)


def test_every_name_that_would_collide_with_a_private_one_is_refused(tmp_path):
    codegen(STATEFUL, tmp_path, rig=RIG, name="ours")
    code = re.sub(r"/\*.*?\*/", "", "".join(path.read_text() for path in tmp_path.iterdir()), flags=re.DOTALL)
    words = set(re.findall(r"(?<![\w>.])[A-Za-z]\w*", code)) - set(re.findall(r"k->(\w+)", code))
    endings = {word[4:] for word in words if word.lower().startswith("ours_")}

    prefixes = {word.removesuffix(end) for word in words for end in endings if word.endswith(end)}

    assert {prefix for prefix in prefixes if not prefix.lower().startswith("ours")} == set(PRIVATE_PREFIXES)


def test_it_replaces_its_own_files_and_never_the_users(tmp_path):
    codegen(WINDOWED, tmp_path, arduino=True)
    codegen(STATEFUL, tmp_path, arduino=True)
    (tmp_path / "src/policy.c").write_text("mine")

    with pytest.raises(InputError, match="was not written by codegen"):
        codegen(WINDOWED, tmp_path, arduino=True)

    assert (tmp_path / "src/policy.c").read_text() == "mine"
