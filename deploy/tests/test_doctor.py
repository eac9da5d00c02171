"""`doctor` on this machine: each finding comes with its fix."""

import time
from pathlib import Path

import pytest

from shred_bridge.links.base import LinkRefused
from shred_bridge.links.serial.port import open_port
from shred_bridge.links.serial.settings import SerialSettings
from shred_common import usb_adapters
from shred_deploy.shared import health_checks, port_checks
from testkit.factories.releases import serial_rig
from testkit.factories.rigs import write_rig
from testkit.infrastructure.devices import Peer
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


@pytest.mark.parametrize(
    ("setting", "writable", "state", "said"),
    [
        ("", ["u", "rig/#"], "ok", "takes our commands"),
        ("", ["rig/#"], "problem", "drops what we publish on u."),
        ("", ["u", "rig/status"], "warning", "on rig/telemetry/about, rig/telemetry/ticks."),
        ("auto_id_prefix other-", ["rig/#"], "warning", "cannot be asked"),
    ],
)
def test_a_brokers_acl_is_checked_and_no_actuator_hears_of_it(cli, tmp_path, setting, writable, state, said):
    acl = tmp_path / "acl"
    acl.write_text(
        "topic read #\n"
        + "".join(f"topic write {topic}\n" for topic in [*writable, "shred-edge/owner/#", "end"])
    )
    with Mosquitto(f"acl_file {acl}", setting) as broker, Peer(broker, "#") as peer:
        link = {"broker": broker.url, "status": "rig/status"}
        rig = write_rig(tmp_path, link, {"a": {"topic": "a"}}, {"u": {"topic": "u", "min": -1}})
        findings = cli.json("doctor", "--rig", rig, status=int(state == "problem"))["findings"]
        peer.publish("end", "first")

        assert peer.next_payload() == b"first"
    found = {finding["check"]: finding for finding in findings}
    assert found["broker"]["state"] == state
    assert said in found["broker"]["found"]
    assert 'actuator "u" has no max' in found["limits"]["found"]


@pytest.fixture
def plug_in(tmp_path, monkeypatch):
    """Lays out a USB adapter as sysfs and udev do, with /dev/null or such as its port. Returns its names."""
    terminals, names, spare = tmp_path / "sys/class/tty", tmp_path / "dev/serial", ["zero", "null"]
    monkeypatch.setattr(usb_adapters, "TERMINALS", terminals)
    monkeypatch.setattr(usb_adapters, "NAMES", names)
    monkeypatch.setattr(port_checks, "_holders", lambda _: [])

    def link(name, target):
        name.parent.mkdir(parents=True, exist_ok=True)
        name.unlink(missing_ok=True)
        name.symlink_to(target)
        return str(name)

    def plug_in(serial_number="", latency_ms=None):
        node = Path("/dev", spare.pop())
        usb, terminal = tmp_path / f"sys/devices/1-{len(spare)}", f"ttyUSB{len(spare)}"
        (port := usb / "interface" / terminal).mkdir(parents=True)
        attributes = {
            usb / "idVendor": "1a86",
            usb / "serial": serial_number,
            port / "latency_timer": latency_ms,
        }
        for path, value in attributes.items():
            if value:
                path.write_text(f"{value}\n")
        link(terminals / node.name / "device", port)
        link(terminals / terminal, terminals / node.name)
        link(names.parent / terminal, node)
        by_id = link(names / f"by-id/usb-1a86_{serial_number}", node)
        return str(node), by_id, link(names / f"by-path/{usb.name}", node)

    return plug_in


def port_findings(name):
    return [(finding["state"], finding["mend"]) for finding in port_checks.ports([name], user=None)]


def test_an_adapter_with_a_serial_number_is_best_named_by_it(plug_in):
    node, by_id, _ = plug_in("A50285BI")
    plug_in("A9M9DV3R")

    assert port_findings(node) == [("warning", f"Write {by_id}.")]
    assert port_findings(by_id) == [("ok", "")]


@pytest.mark.parametrize("serial_number", ["", "0001"], ids=["CH340", "CP2102"])
def test_an_adapter_without_one_is_named_by_its_socket(plug_in, serial_number):
    node, by_id, by_path = plug_in(serial_number)
    assert port_findings(node) == port_findings(by_id) == [("warning", f"Write {by_path}.")]

    *_, second_by_path = plug_in(serial_number)

    assert port_findings(by_path) == [("ok", "")]
    assert port_findings(by_id) == [
        ("problem", f"Name the USB socket instead: {second_by_path} or {by_path}.")
    ]
    with pytest.raises(LinkRefused, match="may mean either of two adapters"):
        open_port(SerialSettings("daq", by_id))


@pytest.mark.parametrize(("latency_ms", "checks"), [(16, ["port", "latency"]), (1, ["port"])])
def test_an_ftdi_adapter_that_holds_readings_back_is_found(plug_in, latency_ms, checks):
    _, by_id, _ = plug_in("A50285BI", latency_ms)

    assert [finding["check"] for finding in port_checks.ports([by_id], user=None)] == checks
