"""Another package can add a type of link through an entry point, and only rigs that use it pay for that."""

import struct
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from shred_bridge.channels import Sensor, recorded_fields
from shred_bridge.output_port import OutputPort
from shred_bridge.rig import Rig
from shred_common.errors import InputError
from testkit.factories.link_package import install_example_link
from testkit.factories.rigs import make_rig
from testkit.infrastructure.devices import TIMEOUT_S, UdpDevice

LINK = {"osc": 9000, "reply_to": 9001}
SENSORS = {"level": {"path": "/level", "scale": 10}, "flow": {"path": "/flow/in"}}
VALVE = {"valve": {"path": "/valve"}}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Install the example package, or another of this name that has the same module and this entry point."""

    def install(*arguments):
        monkeypatch.syspath_prepend(install_example_link(tmp_path / "site-packages", *arguments))

    yield install
    sys.modules.pop("shred_edge_osc", None)


@pytest.fixture
def panel(tmp_path, install):
    """A device that speaks OSC, and a rig file for it."""
    install()
    with UdpDevice() as device:
        link = {"osc": device.controller[1], "reply_to": device.socket.getsockname()[1]}
        yield device, make_rig(tmp_path, link, SENSORS, VALVE)


def test_an_installed_link_type_carries_readings_and_commands(panel):
    device, rigfile = panel

    with Rig(rigfile, ["flow", "level"], {"valve": 1}, 0.02) as rig:
        device.write(b"noise!")
        device.write(b"/level\0\0,f\0\0" + struct.pack(">f", 0.25))
        device.write(b"/flow/in\0\0\0\0,f\0\0" + struct.pack(">f", -0.5))
        assert rig.wait(TIMEOUT_S)
        assert_array_equal(rig.latest(), [-0.5, 2.5])
        rig.send({"valve": [0.75]})

        assert device.read() == b"/valve\0\0,f\0\0" + struct.pack(">f", 0.75)
        assert rig.health() == [{"name": "daq", "up": True, "fault": "", "dropped": {"unknown": 1}}]


def test_a_link_that_knows_nothing_of_warming_is_not_serviced_for_it(panel, monkeypatch):
    with Rig(panel[1], ["flow", "level"], {"valve": 1}, 0.02) as rig:
        rig.send({"valve": [0.75]})
        serviced = []
        monkeypatch.setattr("shred_edge_osc.OscLink.service", lambda link: serviced.append(link))

        rig.warm_cache()

    assert not serviced


def test_an_installed_link_type_serves_as_an_output_port(panel):
    device, rigfile = panel

    with OutputPort(rigfile, "daq", rigfile.actuators_on("daq"), {"valve": 1}, 0.02) as output:
        assert output.send({"valve": np.float32([-3])})

    assert device.read().endswith(struct.pack(">f", -3))


def test_a_link_types_own_addresses_stay_out_of_records(panel):
    level = panel[1].sensors["level"]

    assert level.address.startswith(b"/level")
    assert Sensor(**recorded_fields(level)) == Sensor("level", "daq", scale=10)


@pytest.mark.parametrize(
    ("link", "sensors", "actuators", "message"),
    [
        ({"oscc": 1}, SENSORS, VALVE, 'link "daq": "oscc" is not a setting here. Did you mean "osc"'),
        ({}, SENSORS, VALVE, r"says neither port = .* nor broker = .* nor osc = \.\.\.\. Add one"),
        (LINK | {"baud": 9600}, SENSORS, VALVE, '"baud" is not a setting here'),
        (LINK, {"level": {}}, VALVE, 'sensor "level": path is missing'),
        (LINK, {"level": {"path": "/a", "field": 2}}, VALVE, '"field" is not a setting here'),
        ({"port": "loop://"}, SENSORS, {}, '"path" is not a setting here'),
        (LINK, SENSORS, VALVE | {"fan": {"path": "/valve"}}, '"valve" and "fan" have the same path'),
        (LINK, SENSORS, VALVE, 'link "daq": a message holds one value'),
    ],
)
def test_a_mistake_on_an_installed_link_type_is_named(tmp_path, install, link, sensors, actuators, message):
    install()

    with pytest.raises(InputError, match=rf"rig\.toml: .*{message}"):
        Rig(make_rig(tmp_path, link, sensors, actuators), ["level"], {"valve": 2}, 0.02)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("shred_edge_osc:Absent", "does not load: AttributeError"),
        ("shred_edge_osc:OscLink", "is not derived from"),
    ],
)
def test_a_broken_entry_point_is_named(tmp_path, install, target, message):
    install("broken", {"osc": target})

    with pytest.raises(InputError, match=rf'the link type "osc" \({target}\) {message}'):
        make_rig(tmp_path, LINK, SENSORS)


def test_two_packages_that_claim_one_key_are_not_chosen_between(tmp_path, install):
    install()
    install("rival", {"osc": "rival:Settings"})

    with pytest.raises(InputError, match=r"several link types: osc \(rival:.*\) and osc \(shred_edge_osc:"):
        make_rig(tmp_path, LINK, SENSORS)


def test_built_in_link_types_are_found_without_scanning_installed_packages(tmp_path, monkeypatch):
    monkeypatch.setattr("importlib.metadata.entry_points", lambda **_: pytest.fail("scanned"))

    assert make_rig(tmp_path, {"port": "loop://"}, {"a": {}}).links["daq"].serial_ports == ["loop://"]
    assert make_rig(tmp_path, {"broker": "mqtt://127.0.0.1"}, {"a": {"topic": "a"}}).links["daq"].broker
