"""The wheels that `flash` picks from the real index, and whether those for ARM work under qemu."""

import json
import subprocess
import zipfile
from dataclasses import replace

import pytest

from shred_deploy.desktop.pack_code import agent_archive
from shred_deploy.desktop.targets import Target
from shred_deploy.desktop.wheels import Wheels
from testkit import requirements
from testkit.factories.models import random_bundle
from testkit.factories.rigs import write_rig
from testkit.infrastructure.debian import arm_root

EMULATED = {
    "pi-bookworm-64": ("arm64", "aarch64", "cortex-a72"),
    "pi-bookworm-32": ("armhf", "arm", "cortex-a7"),
}


def emulated_python(system, path, *arguments):
    """Run that system's Python under qemu, with `path` as PYTHONPATH, and return the JSON that it prints."""
    architecture, family, processor = EMULATED[system]
    qemu, root = requirements.tool(f"qemu-{family}-static", "qemu-user-static"), arm_root(architecture)
    command = [qemu, "-cpu", processor, "-L", root, root / "usr/bin/python3.11", "-s", *arguments]
    environment = {"PYTHONPATH": str(path), "PATH": ""}  # or it would find this machine's compiler
    done = subprocess.run(command, env=environment, capture_output=True, text=True, cwd="/")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def flashable(tmp_path_factory):
    """A bundle, with a period that an emulator can keep, and its rig file."""
    folder, bundle = tmp_path_factory.mktemp("arm"), random_bundle(sensors=6, window=6)[1]
    replace(bundle, manifest=replace(bundle.manifest, period_s=10.0)).write(folder / "policy.shred")
    sensors = {name: {"topic": name} for name in bundle.manifest.sensors}
    actuators = {name: {"topic": name} for name in ("jets", "motor")}
    return folder / "policy.shred", write_rig(folder, {"broker": "mqtt://127.0.0.1"}, sensors, actuators)


@pytest.mark.parametrize(
    ("system", "interpreter", "numpy"),
    [
        ("pi-bookworm-64", {"ai_edge_litert"}, True),
        ("pi-bookworm-32", {"tflite_runtime"}, False),
        ("pi-trixie-64", {"ai_edge_litert"}, True),
        ("pi-trixie-32", set(), False),
        ("jetpack-6", {"ai_edge_litert"}, True),
    ],
)
def test_the_index_has_what_each_board_needs(system, interpreter, numpy):
    names = {wheel.name.partition("-")[0] for wheel in Wheels(Target.named(system)).gather()}

    assert names & {"ai_edge_litert", "tflite_runtime"} == interpreter
    assert ("numpy" in names, "tomli" in names) == (numpy, system == "jetpack-6")
    assert {"mcap", "paho_mqtt", "pip", "pyserial"} <= names


@pytest.mark.parametrize(
    ("system", "kernel"),
    [("pi-bookworm-64", "aarch64"), ("pi-bookworm-32", "armv7l"), ("pi-bookworm-32", "aarch64")],
)
def test_a_board_describes_itself_as_the_table_does_whatever_its_kernel(system, kernel, tmp_path):
    (tmp_path / "agent.zip").write_bytes(agent_archive(with_packaging=True))
    script = (
        f"import json, os; real = os.uname(); os.uname = lambda: os.uname_result((*real[:4], {kernel!r}))\n"
        "from shred_deploy.agent import platform_info; print(json.dumps(platform_info.target()))"
    )

    described = Target(**emulated_python(system, tmp_path / "agent.zip", "-c", script))
    listed = Target.named(system)

    assert (described.markers(), described.abi, described.numpy) == (
        listed.markers(),
        listed.abi,
        listed.numpy,
    )
    assert set(listed.platforms) <= set(described.platforms)


@pytest.mark.parametrize(
    ("system", "requested", "engine"),
    [
        ("pi-bookworm-64", "auto", "litert"),
        ("pi-bookworm-64", "tflite-runtime", "tflite-runtime"),
        ("pi-bookworm-32", "auto", "tflite-runtime"),
    ],
)
def test_the_wheels_for_arm_pass_the_self_test(cli, flashable, tmp_path, system, requested, engine):
    bundle, rig = flashable
    for precision in ("float32", "int8"):
        archive, release = tmp_path / f"{precision}.pyz", tmp_path / precision
        options = ["--archive", archive, "--engine", requested, "--precision", precision]
        cli("flash", bundle, system, "--rig", rig, *options)
        zipfile.ZipFile(archive).extractall(release)
        for wheel in [] if (tmp_path / "site").exists() else release.glob("wheels/*"):
            zipfile.ZipFile(wheel).extractall(tmp_path / "site")

        found = emulated_python(system, tmp_path / "site", "-m", "shred_deploy.service", "selftest", release)

        print(system, found)
        assert (found["engine"], found["precision"]) == (engine, precision)
        assert not any("Using" in warning for warning in found["warnings"])
    assert (tmp_path / "site/numpy").exists() == (system == "pi-bookworm-64")
