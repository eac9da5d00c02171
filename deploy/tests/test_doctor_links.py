"""`doctor` on UDP and Modbus links: it reads their sensors, and sends no command."""

import struct

import pytest

from shred_deploy.shared import health_checks, link_checks
from testkit.factories.rigs import write_rig
from testkit.infrastructure.devices import UdpDevice, repeating
from testkit.infrastructure.modbus import ModbusDevice
from testkit.infrastructure.mosquitto import free_port

VALVE = {"valve": {"register": 10, "min": 0, "max": 100}}


@pytest.fixture
def doctor(cli, tmp_path):
    def doctor(*rig, status=0):
        findings = cli.json("doctor", "--rig", write_rig(tmp_path, *rig), status=status)["findings"]
        (finding,) = (each for each in findings if each["check"] == "link")
        return finding["state"], f"{finding['found']} {finding['mend']}".strip()

    return doctor


def test_a_modbus_device_is_read_and_never_written(doctor):
    level = {"level": {"register": 0, "scale": 0.5}}
    with ModbusDevice() as plc:
        plc.set(0, 7)

        assert doctor(plc.link, level, VALVE) == ("ok", 'Link "daq" gives level = 3.5.')
        assert "Count from 0" in doctor(plc.link, {"level": {"register": 40001}}, status=1)[1]
        assert "register 500" in doctor(plc.link, level, {"valve": VALVE["valve"] | {"register": 500}})[1]

    assert "no Modbus server answers" in doctor(plc.link, level, status=1)[1]
    assert {plc.requests.get().function for _ in range(plc.requests.qsize())} == {3}


def test_a_udp_link_is_listened_to(doctor, monkeypatch):
    with UdpDevice() as target:
        link = target.link | {"pack": "<d"}
        with repeating(lambda: target.write(struct.pack("<2d", 1, 2)), 0.01):
            assert doctor(link, {"a": {}, "b": {}}) == ("ok", 'Link "daq" gives a = 1, b = 2.')
            monkeypatch.setattr(link_checks, "LISTEN_S", 0.5)
            assert "a datagram of 16 bytes, not 8" in doctor(link, {"a": {}}, status=1)[1]

        assert doctor(link, {"a": {}})[0] == "warning"
        assert "is in use" in doctor({"udp": link["peer"]}, {"a": {}}, status=1)[1]


def test_from_a_board_the_addresses_are_checked():
    with ModbusDevice() as plc:
        endpoints = [("connect", plc.port), ("connect", free_port()), ("listen", 25000), ("listen", 502)]

        states = [health_checks.endpoint(role, "127.0.0.1", port)["state"] for role, port in endpoints]

    assert states == ["ok", "problem", "ok", "problem"]
