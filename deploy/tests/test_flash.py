"""What `flash` refuses before a board is changed, and what it puts in an archive."""

import ast
import json
import os
import stat
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from shred_deploy.desktop import bootstrap, pack_code
from shred_deploy.desktop.wheels import Wheels
from shred_deploy.shared import rig_secrets
from testkit.factories.link_package import install_example_link
from testkit.factories.releases import POLICY, altered_bundle, serial_rig

FAILED = {"scores": {"closed_loop": {"passed": False}}, "provenance": {"plant": {"name": "gyre"}}}
BROKER = '[links.lab]\nbroker = "mqtt://rig@127.0.0.1"\n'


@pytest.fixture
def rig(tmp_path):
    return serial_rig(tmp_path, "/dev/ttyACM0")


@pytest.fixture(autouse=True)
def ssh(tmp_path, monkeypatch):
    """A fake ssh that runs the remote command here. Returns the file to which it writes its arguments."""
    (folder := tmp_path / "bin").mkdir()
    (folder / "ssh").write_text(
        '#!/bin/sh\necho "$@" > "$0.arguments"\nfor last; do :; done\nexec sh -c "$last"\n'
    )
    (folder / "ssh").chmod(0o755)
    (folder / "python3").symlink_to(sys.executable)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    return folder / "ssh.arguments"


@pytest.fixture
def archive(cli, rig, tmp_path, monkeypatch):
    monkeypatch.setattr(Wheels, "gather", lambda *_, **__: [])

    def archive(*options, bundle=POLICY, host="jetpack-6"):
        cli("flash", bundle, host, "--rig", rig, "--archive", tmp_path / "release.pyz", *options)
        return tmp_path / "release.pyz"

    return archive


def test_a_bundle_that_failed_its_gate_is_refused_unless_forced(cli, rig, ssh, archive, tmp_path):
    bundle = altered_bundle(tmp_path / "failed.shred", **FAILED)

    assert "FAILED the closed-loop gate" in cli("flash", bundle, "rig", "--rig", rig, status=1).err
    assert not ssh.exists()
    assert zipfile.ZipFile(archive("--force", bundle=bundle)).read("policy.shred") == bundle.read_bytes()


@pytest.mark.parametrize(("options", "megabytes"), [((), 64), (("--record-daily", 2000), 2000)])
def test_a_release_limits_what_its_board_records_in_a_day(archive, options, megabytes):
    spec = json.loads(zipfile.ZipFile(archive(*options)).read("order.json"))

    assert spec["daily_record_bytes"] == megabytes << 20


def test_what_the_service_could_not_do_is_refused(cli, rig, tmp_path):
    command = "flash", POLICY, "jetpack-6", "--rig", rig, "--archive", tmp_path / "release.pyz"
    assert "cannot install onnxruntime-gpu" in cli.refusal(*command, "--engine", "onnxruntime-gpu")

    rig.write_text(rig.read_text().replace("boot = 0", "boot = 30"))
    assert "Lower boot" in cli.refusal(*command)


@pytest.mark.parametrize("host", ["rig;reboot", "$(id)@rig", "a b", "pi@-x", "`id`", "", "rig\n", "pi@"])
def test_a_host_that_a_shell_or_ssh_could_misread_is_refused(cli, ssh, host):
    assert "is not a host" in cli.refusal("status", host)
    assert not ssh.exists()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (f'{BROKER}password_env = "NOT_SET_ANYWHERE"', "is not set"),
        (f'{BROKER}password_file = "absent"', "password_file is missing"),
        ('[links.lab]\nbroker = "mqtts://127.0.0.1"\nca_file = "absent"', "cannot use ca_file"),
        ('[sensors.c]\nlink = "daq"', 'sensor "c" is not an input'),
    ],
)
def test_a_rig_file_that_cannot_work_is_refused_on_the_desktop(cli, rig, ssh, more, message):
    rig.write_text(rig.read_text() + more)

    assert message in cli.refusal("flash", POLICY, "rig", "--rig", rig)
    assert not ssh.exists()


def test_a_python_that_is_too_old_is_told_so_and_its_path_reaches_no_shell(cli, rig, ssh, tmp_path):
    (python := tmp_path / "old python; $(id)").write_text("#!/bin/sh\necho 3.8\n")
    python.chmod(0o755)
    arguments = ["flash", POLICY, "rig", "--rig", rig, "--archive", tmp_path / "release.pyz"]

    stderr = cli(*arguments, "--python", python, status=1).err

    assert "rig: Python 3.8 is too old" in stderr
    assert "old python" not in ssh.read_text()
    assert "is not a Python that runs here" in cli.refusal(*arguments, "--python", tmp_path / "absent")


def test_what_runs_first_can_be_read_by_python_3_6():
    for source in (
        Path(bootstrap.__file__).read_text(encoding="utf-8"),
        bootstrap.AGENT_LOADER,
        pack_code.MAIN,
    ):
        assert ast.parse(source, feature_version=(3, 6)).body


def test_the_agent_needs_only_the_standard_library(archive):
    done = subprocess.run([sys.executable, "-I", "-S", archive(host="rig"), "--help"], capture_output=True)

    assert b"rollback" in done.stdout, done.stderr


def test_a_release_carries_every_package_of_the_project():
    packages = {path.parent.name for path in Path(__file__).parents[2].glob("*/shred_*/__init__.py")}

    assert set(pack_code.PACKAGES) == packages


@pytest.mark.parametrize("source", ['password_env = "LAB_PASSWORD"', 'password_file = "word"'])
def test_a_password_travels_in_a_private_archive_and_is_found_on_arrival(
    rig, archive, tmp_path, monkeypatch, source
):
    monkeypatch.setenv("LAB_PASSWORD", "pa$$ é")
    (tmp_path / "word").write_text("pa$$ é", encoding="utf-8")
    rig.write_text(rig.read_text() + BROKER + source)

    zipfile.ZipFile(path := archive()).extractall(tmp_path / "release")

    arrived = rig_secrets.load(tmp_path / "release/private")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert arrived.links["lab"].password_env is None
    assert arrived.links["lab"].password_file.parent == tmp_path / "release/private"
    assert arrived.links["lab"].password_file.read_text(encoding="utf-8") == "pa$$ é"
    assert arrived.telemetry.broker == arrived.links["lab"]


def test_an_archive_never_takes_the_place_of_its_bundle(cli, rig, tmp_path):
    bundle = altered_bundle(tmp_path / "policy.shred")

    assert "also an input" in cli.refusal("flash", bundle, "jetpack-6", "--rig", rig, "--archive", bundle)


def test_a_link_from_another_package_is_refused_before_a_board_is_contacted(
    cli, rig, ssh, tmp_path, monkeypatch
):
    monkeypatch.syspath_prepend(install_example_link(tmp_path / "site-packages"))
    rig.write_text(rig.read_text() + "[links.panel]\nosc = 9000\n")

    assert (
        "from shred_edge_osc, which flash cannot send"
        in cli("flash", POLICY, "rig", "--rig", rig, status=2).err
    )
    assert not ssh.exists()
