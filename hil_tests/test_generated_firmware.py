"""`hil --target`: generated C closes the loop over a UART, on emulated chips and on a board's port."""

import json
from dataclasses import replace

import numpy as np
import pytest

from shred_bridge.config.loader import load_rig
from shred_edge import InputError, ShredError, score
from shred_edge.api.codegen import codegen
from shred_edge.closed_loop.plants.rig_under_test import RigUnderTest
from shred_edge.hil.firmware.emulators import CHIPS, emulated
from shred_edge.hil.firmware.testbed import FirmwareTestbed, build_firmware, open_firmware
from shred_edge.hil.runner import HilRunner
from shred_edge.hil.testbed import HilSetup
from shred_export.c.controller import GeneratedController
from shred_runtime.bundle.archive import Bundle
from shred_sim.faults import Sample
from testkit import requirements
from testkit.factories.models import random_bundle
from testkit.factories.stateful import heater_bundle
from testkit.infrastructure.avr import Uno, build_emulator, build_sketches

RIG = """
[links.kit]
port = "/dev/not-opened"
[sensors]
T1 = { link = "kit", scale = 0.32, offset = -50, valid = [0, 100] }
T2 = { link = "kit" }
SP1 = { link = "kit", hold = true }
SP2 = { link = "kit", hold = true }
[actuators]
Q2 = { link = "kit", min = 0, max = 100 }
Q1 = { link = "kit", min = 0, max = 80, slew = 4 }
"""


@pytest.fixture(autouse=True)
def _tools():
    requirements.tool("avr-gcc", "gcc-avr avr-libc libsimavr-dev libelf-dev")
    requirements.tool("arm-none-eabi-gcc", "gcc-arm-none-eabi libnewlib-arm-none-eabi")
    requirements.tool("qemu-system-arm", "qemu-system-arm")


@pytest.fixture
def rig(tmp_path):
    (tmp_path / "rig.toml").write_text(RIG)
    return tmp_path / "rig.toml"


def test_the_heaters_controller_on_an_uno_costs_what_it_does_on_the_desktop(cli):
    summary = cli.json("hil", heater_bundle(), "--plant", "heater", "--target", "uno", "--episodes", 2)

    desktop = score(heater_bundle(), plant="heater", episodes=2)
    assert summary["cost"]["policy"] == pytest.approx(desktop["cost"]["policy"], rel=1e-3)
    target = summary["target"]
    assert (target["emulated"], target["unit"], target["keeps_period"]) == (True, "cycles", True)
    assert 5_000 < target["median_step"] <= target["worst_step"] < 200_000


def test_the_supervisor_on_a_cortex_m4_meets_faults_as_run_does(rig):
    bundle = Bundle.load(heater_bundle())
    runner = HilRunner(bundle, 1, plant="heater")
    setup = HilSetup(faults=["drop=0.3", "spike=0.05"], rig=RigUnderTest(bundle, load_rig(rig)))

    desktop, chip = (runner.run(replace(setup, target=target)).summary for target in (None, "cortex-m4"))

    assert (chip["modes"], chip["rejected"]) == (desktop["modes"], desktop["rejected"])
    assert chip["rejected"] > 0
    assert chip["cost"]["policy"] == pytest.approx(desktop["cost"]["policy"], rel=1e-3)


def test_the_arduino_library_builds_and_its_sketch_is_tested_at_a_port(rig, tmp_path):
    codegen(heater_bundle(), tmp_path / "library", rig=rig, name="heater", arduino=True)
    sketches = build_sketches(tmp_path, tmp_path / "library")
    bundle, port = Bundle.load(heater_bundle()), tmp_path / "port"
    setup = HilSetup(target=str(port), rig=RigUnderTest(bundle, load_rig(rig)))

    with Uno(build_emulator(tmp_path), sketches["Hil"], port):
        with (
            pytest.raises(InputError, match="other weights or settings"),
            open_firmware(bundle, replace(setup, rig=None)),
        ):
            pass
        summary = HilRunner(bundle, 1, plant="heater").run(setup).summary

    assert sketches.keys() == {"Control", "Hil"}
    assert json.loads((tmp_path / "library/library.json").read_text())["headers"] == "heater.h"
    assert (summary["passed"], summary["target"]["unit"], summary["target"]["emulated"]) == (
        True,
        "µs",
        False,
    )
    assert summary["modes"].keys() == {"live"}


def test_a_step_that_is_longer_than_the_period_is_found():
    bundle = Bundle.load(heater_bundle())
    hurried = replace(bundle, manifest=replace(bundle.manifest, period_s=1e-4))

    with open_firmware(hurried, HilSetup(target="uno")) as testbed:
        with testbed.connected() as (exchange, _):
            exchange(Sample(0, np.full(4, 40.0)))
        assert testbed.summary()["keeps_period"] is False


def test_a_build_that_computes_wrong_numbers_is_refused(tmp_path):
    controller, chip = GeneratedController(Bundle.load(heater_bundle()), None, "float32"), CHIPS["cortex-m4"]
    controller.program.constants["scale"].value[0] *= 2
    build_firmware("cortex-m4", chip, controller, tmp_path / "firmware.elf")

    with (
        emulated(chip, tmp_path / "firmware.elf") as port,
        pytest.raises(ShredError, match="fails its self-test"),
    ):
        FirmwareTestbed(HilSetup(target="cortex-m4"), controller, port, None)


def test_a_policy_that_is_too_large_for_the_chip_is_refused():
    bundle = random_bundle(hidden=16, decoder=(20,))[1]

    with pytest.raises(InputError, match=r"the uno has 32,256 and 2,048.*--encoder stateful"):
        open_firmware(bundle, HilSetup(target="uno")).__enter__()


@pytest.mark.parametrize(
    ("options", "said"),
    [(["--target", "cortex-m3"], '"cortex-m4"'), (["--target", "uno", "--real-time"], "lockstep")],
)
def test_wrong_options_are_refused(cli, options, said):
    assert said in cli.refusal("hil", heater_bundle(), "--plant", "heater", *options)
