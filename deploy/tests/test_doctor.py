"""`doctor` on this machine: each finding comes with its fix."""

import time

import pytest

from shred_deploy.shared import health_checks
from testkit.factories.releases import serial_rig
from testkit.infrastructure.mosquitto import Mosquitto


@pytest.fixture
def doctor(cli, tmp_path):
    def doctor(port, url=None, status=0):
        rig = serial_rig(tmp_path, port)
        rig.write_text(rig.read_text() + (f'[links.lab]\nbroker = "{url}"\n' if url else ""))
        findings = cli.json("doctor", "--rig", rig, status=status)["findings"]
        assert all(finding["mend"] for finding in findings if finding["state"] != "ok")
        return {finding["check"]: finding for finding in findings}

    return doctor


def test_a_sound_machine_passes(doctor):
    with Mosquitto() as broker:
        found = doctor("loop://", broker.url)

    assert {"python", "clock", "governor", "disk"} <= found.keys()
    assert [found[check]["state"] for check in ("interpreter", "port", "broker")] == ["ok"] * 3


def test_a_port_that_is_absent_or_in_use_is_a_problem(doctor, device, tmp_path):
    assert "There is no port" in doctor(tmp_path / "absent", status=1)["port"]["found"]
    assert "is open in" in doctor(device.path, status=1)["port"]["found"]  # by this very process


def test_a_broker_that_refuses_or_is_down_is_a_problem(doctor):
    with Mosquitto(users={"someone": "else"}) as broker:
        assert "allow_anonymous" in doctor("loop://", broker.url, status=1)["broker"]["mend"]

    assert "no broker answers" in doctor("loop://", broker.url, status=1)["broker"]["found"]


@pytest.mark.parametrize(("second", "state"), [("performance", "ok"), ("ondemand", "warning")])
def test_one_cpu_that_saves_power_is_found(tmp_path, second, state):
    for cpu, name in enumerate(["performance", second]):
        (folder := tmp_path / f"cpu{cpu}/cpufreq").mkdir(parents=True)
        (folder / "scaling_governor").write_text(f"{name}\n")

    assert health_checks.governor(tmp_path)["state"] == state


def test_a_clock_that_is_behind_the_desktops_is_found():
    finding = health_checks.clock(desktop_s=time.time() + 86400)

    assert (finding["state"], "behind" in finding["found"]) == ("warning", True)
