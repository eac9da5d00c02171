"""Another package can add a type of link through an entry point, and only rigs that use it pay for that."""

import shutil
import socket
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from shred_bridge.channels import Sensor, recorded_fields
from shred_bridge.output_port import OutputPort
from shred_bridge.rig import Rig
from shred_common.errors import InputError
from testkit.factories.rigs import make_rig
from testkit.infrastructure.devices import TIMEOUT_S

SENSORS = {"level": {"register": 1, "scale": 10}, "flow": {"register": 2}}
VALVE = {"valve": {"register": 7}}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Install `third_party_link.py` as the module `plc_link`, in a distribution with an entry point."""

    def install(entry_point="plc = plc_link:PlcSettings", name="plc_link"):
        site = tmp_path / "site-packages"
        metadata = site / f"{name}-1.0.dist-info"
        metadata.mkdir(parents=True)
        (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (metadata / "entry_points.txt").write_text(f"[shred_edge.links]\n{entry_point}\n")
        shutil.copy(Path(__file__).with_name("third_party_link.py"), site / "plc_link.py")
        monkeypatch.syspath_prepend(site)

    yield install
    sys.modules.pop("plc_link", None)


@pytest.fixture
def plc():
    with socket.socket(type=socket.SOCK_DGRAM) as plc:
        plc.bind(("127.0.0.1", 0))
        plc.settimeout(TIMEOUT_S)
        yield plc


def test_an_installed_link_type_carries_readings_and_commands(tmp_path, install, plc):
    install()
    rigfile = make_rig(tmp_path, {"plc": plc.getsockname()[1]}, SENSORS, VALVE)

    with Rig(rigfile, ["flow", "level"], {"valve": 1}, 0.02) as rig:
        _, controller = plc.recvfrom(64)
        for datagram in b"noise!", struct.pack("<Bf", 1, 0.25), struct.pack("<Bf", 2, -0.5):
            plc.sendto(datagram, controller)
        assert rig.wait(TIMEOUT_S)
        assert_array_equal(rig.latest(), [-0.5, 2.5])
        rig.send({"valve": [0.75]})

        assert plc.recv(64) == struct.pack("<Bf", 7, 0.75)
        assert rig.health() == [{"name": "daq", "up": True, "fault": "", "dropped": {"damaged": 1}}]


def test_an_installed_link_type_serves_as_an_output_port(tmp_path, install, plc):
    install()
    rigfile = make_rig(tmp_path, {"plc": plc.getsockname()[1]}, SENSORS, VALVE)

    with OutputPort(rigfile, "daq", rigfile.actuators_on("daq"), {"valve": 1}, 0.02) as output:
        assert output.send({"valve": np.float32([-3])})

    assert [plc.recv(64), plc.recv(64)] == [b"hello", struct.pack("<Bf", 7, -3)]


def test_a_link_types_own_addresses_stay_out_of_records(tmp_path, install):
    install()
    level = make_rig(tmp_path, {"plc": 1}, SENSORS).sensors["level"]

    assert level.address == 1
    assert Sensor(**recorded_fields(level)) == Sensor("level", "daq", scale=10)


@pytest.mark.parametrize(
    ("link", "sensors", "actuators", "message"),
    [
        ({"plcc": 1}, SENSORS, VALVE, 'link "daq": "plcc" is not a setting here. Did you mean "plc"'),
        ({}, SENSORS, VALVE, r"says neither port = .* nor broker = .* nor plc = \.\.\.\. Add one"),
        ({"plc": 1, "baud": 9600}, SENSORS, VALVE, '"baud" is not a setting here'),
        ({"plc": 1}, {"level": {}}, VALVE, 'sensor "level": register is missing'),
        ({"plc": 1}, {"level": {"register": 1, "field": 2}}, VALVE, '"field" is not a setting here'),
        ({"port": "loop://"}, SENSORS, {}, '"register" is not a setting here'),
        ({"plc": 1}, SENSORS, VALVE | {"fan": {"register": 7}}, '"valve" and .*"fan" have the same register'),
        ({"plc": 1}, SENSORS, VALVE, 'link "daq": a register holds one value'),
    ],
)
def test_a_mistake_on_an_installed_link_type_is_named(tmp_path, install, link, sensors, actuators, message):
    install()

    with pytest.raises(InputError, match=rf"rig\.toml: .*{message}"):
        Rig(make_rig(tmp_path, link, sensors, actuators), ["level"], {"valve": 2}, 0.02)


@pytest.mark.parametrize(
    ("target", "message"),
    [("plc_link:Absent", "does not load: AttributeError"), ("plc_link:PlcLink", "is not derived from")],
)
def test_a_broken_entry_point_is_named(tmp_path, install, target, message):
    install(f"plc = {target}")

    with pytest.raises(InputError, match=rf'the link type "plc" \({target}\) {message}'):
        make_rig(tmp_path, {"plc": 1}, SENSORS)


def test_two_packages_that_claim_one_key_are_not_chosen_between(tmp_path, install):
    install()
    install("plc = rival:Settings", name="rival")

    with pytest.raises(InputError, match=r"several link types: plc \(plc_link:.*\) and plc \(rival:"):
        make_rig(tmp_path, {"plc": 1}, SENSORS)


def test_built_in_link_types_are_found_without_scanning_installed_packages(tmp_path, monkeypatch):
    monkeypatch.setattr("importlib.metadata.entry_points", lambda **_: pytest.fail("scanned"))

    assert make_rig(tmp_path, {"port": "loop://"}, {"a": {}}).links["daq"].serial_ports == ["loop://"]
    assert make_rig(tmp_path, {"broker": "mqtt://127.0.0.1"}, {"a": {"topic": "a"}}).links["daq"].broker
