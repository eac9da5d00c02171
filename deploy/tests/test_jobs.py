"""The service's jobs, with a socket of ours in the place of systemd's."""

import json
import os
import signal
import socket
import subprocess
import sys
import zipfile

import pytest

from shred_bridge.config.loader import load_rig
from shred_common.errors import ShredError
from shred_deploy.desktop.release_archive import ReleaseArchive, ReleaseOptions
from shred_deploy.desktop.targets import Target
from shred_deploy.desktop.wheels import Wheels
from shred_deploy.service import safe, selftest
from shred_deploy.shared.layout import Release, read_json, write_json
from testkit import requirements
from testkit.factories.releases import POLICY, SAFE, altered_bundle, await_control, serial_rig
from testkit.infrastructure.devices import TIMEOUT_S, Peer, until
from testkit.infrastructure.mosquitto import Mosquitto

RUN = """
import sys
from pathlib import Path
from shred_deploy.shared.layout import Release
from shred_deploy.service.run import main
main(Release(folder := Path(sys.argv[1])), folder / "pulse.json", folder)
"""


def unpacked(rig, bundle=POLICY):
    """Pack a release, and unpack it beside the rig file as a board would."""
    with (rig.parent / "release.zip").open("w+b") as file:
        ReleaseArchive(bundle, load_rig(rig), ReleaseOptions()).write(
            file, Wheels(Target.named("jetpack-6")), with_wheels=False
        )
        zipfile.ZipFile(file).extractall(rig.parent / "1-release")
    return Release(rig.parent / "1-release")


def test_the_self_test_compiles_the_core_into_the_release_which_then_needs_no_compiler(tmp_path):
    requirements.tool("gcc", "gcc")
    release = unpacked(serial_rig(tmp_path, tmp_path / "port"))

    def job(name, path):
        command = [sys.executable, "-m", "shred_deploy.service", name, release.folder]
        return json.loads(subprocess.check_output(command, env={**os.environ, "PATH": path}))

    without, result = job("selftest", ""), job("selftest", os.environ["PATH"])
    write_json(release.folder / "release.json", result)

    assert (without["engine"], result["engine"]) == ("litert", "c")
    assert without["warnings"] == result["warnings"]
    assert len(list(release.folder.glob("cache/**/*.so"))) == 2  # the engine, and the supervisor
    assert "float32 on c reproduces" in job("doctor", "")["interpreter"][0]["found"]


@pytest.mark.parametrize(
    ("unit_usec", "requested"), [("60000000", b"WATCHDOG_USEC=2000000\n"), ("10000000", b"")]
)
def test_the_loop_says_that_it_is_ready_and_feeds_the_watchdog(device, tmp_path, unit_usec, requested):
    """The loop sets the watchdog's time, unless the user has changed the unit's."""
    release, address = unpacked(serial_rig(tmp_path, device.path)), f"@shred-{os.urandom(6).hex()}"
    write_json(release.folder / "release.json", {"engine": "numpy", "precision": "float32"})
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address.replace("@", "\0"))
        systemd.settimeout(TIMEOUT_S)
        command = [sys.executable, "-c", RUN, release.folder]
        environment = {**os.environ, "NOTIFY_SOCKET": address, "WATCHDOG_USEC": unit_usec}
        with subprocess.Popen(command, env=environment) as service:
            try:
                assert systemd.recv(1000) == b"READY=1\n%bWATCHDOG=1\nSTATUS=waiting" % requested
                assert read_json(release.folder / "pulse.json")["unheard"] == ["a", "b"]
                await_control(device)
                until(lambda: systemd.recv(1000) in (b"WATCHDOG=1\nSTATUS=live", b"WATCHDOG=1\nSTATUS=blind"))
            finally:
                service.send_signal(signal.SIGTERM)

    assert read_json(release.folder / "pulse.json")["summary"]["modes"]["live"] > 0


def test_safe_values_go_out_on_each_link_though_another_refuses(device, tmp_path):
    rig = serial_rig(tmp_path, device.path)
    with Mosquitto() as broker, Mosquitto(users={"someone": "else"}) as strict, Peer(broker, "#") as peer:
        more = "".join(
            f'[links.{name}]\nbroker = "{url}"\n'
            f'[actuators.{name}]\nlink = "{name}"\ntopic = "valve"\noutput = "control"\nsafe = -3\n'
            for name, url in {"closed": strict.url, "open": broker.url}.items()
        )
        rig.write_text(rig.read_text() + more)

        safe.main(unpacked(rig))

        assert device.read_until() == SAFE
        assert float(peer.next_payload()) == -3


def test_safe_values_wait_for_a_device_that_opening_its_port_has_reset(device, tmp_path):
    rig = serial_rig(tmp_path, device.path)
    rig.write_text(rig.read_text().replace("boot = 0", "boot = 2.1"))

    safe.main(unpacked(rig))

    assert device.read() == SAFE + b"\n"


def test_the_self_test_refuses_wrong_numbers_and_a_step_that_outlasts_the_period(tmp_path):
    rig = serial_rig(tmp_path, "loop://")

    assert selftest.main(unpacked(rig))["golden_error"] < 1e-5
    with pytest.raises(ShredError, match="misses the golden vectors"):
        selftest.main(unpacked(rig, altered_bundle(tmp_path / "wrong.shred", wrong_golden=True)))
    with pytest.raises(ShredError, match=r"A step takes .* and the period is 0.001 ms"):
        selftest.main(unpacked(rig, altered_bundle(tmp_path / "fast.shred", period_s=1e-6)))
