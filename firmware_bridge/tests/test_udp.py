"""The UDP link, against devices on loopback."""

import re
import socket
import struct
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from shred_bridge.rig import Rig
from shred_common.errors import InputError
from testkit.factories.rigs import make_rig
from testkit.infrastructure.devices import TIMEOUT_S, UdpDevice, until

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's loopback addresses and errors")


@pytest.fixture
def target():
    with UdpDevice() as target:
        yield target


@pytest.fixture
def rig_on(tmp_path, target):
    def build(sensors=None, actuator=None, width=1, lockstep=False, **link):
        sensors = sensors or {"a": {}, "b": {}}
        rigfile = make_rig(tmp_path, target.link | link, sensors, {"u": actuator or {}})
        return Rig(rigfile, list(sensors), {"u": width}, 0.02, lockstep)

    return build


def next_reading(rig):
    assert rig.wait(TIMEOUT_S)
    return rig.latest()


@pytest.mark.parametrize(
    ("pack", "readings", "commands"),
    [
        ("<d", "000000000000d03f 00000000000000c0", "000000000000f83f 00000000000008c0"),
        (">d", "3fd0000000000000 c000000000000000", "3ff8000000000000 c008000000000000"),
        ("!f", "3e800000 c0000000", "3fc00000 c0400000"),
    ],
)
def test_packed_floats_go_both_ways(target, rig_on, pack, readings, commands):
    with rig_on(width=2, pack=pack) as rig:
        target.write(bytes.fromhex(readings))
        assert_array_equal(next_reading(rig), [0.25, -2])
        rig.send({"u": [1.5, -3]})

        assert target.read() == bytes.fromhex(commands)


def test_integers_are_scaled_and_rounding_never_leaves_the_limits(target, rig_on):
    actuator = {"scale": 0.1, "offset": 1, "min": -0.96, "max": 100}
    with rig_on({"a": {"scale": 0.5}}, actuator, width=3, pack=">h") as rig:
        target.write(b"\xff\xfe")
        assert next_reading(rig) == [-1]
        rig.send({"u": [-0.96, 26.6, 100]})

        assert struct.unpack(">3h", target.read()) == (-19, 256, 990)


def test_a_layout_reads_values_of_several_types_after_a_header(target, rig_on):
    with rig_on({"a": {"field": 3}, "b": {"field": 1}}, pack=">d", layout=">4xH2d") as rig:
        target.write(struct.pack(">iH2d", 3, 7, 9, 0.25))

        assert_array_equal(next_reading(rig), [0.25, 7])


@pytest.mark.parametrize(
    "datagram", [b"0.25,-0.5", b"b:-0.5\r\na:0.25\r\n", b'{\n "a": 0.25,\n "b": -0.5\n}', b"0.25 -0.5\0\0\0"]
)
def test_text_is_read_and_written_as_on_a_serial_line(target, rig_on, datagram):
    with rig_on(template="M {u:.1f}") as rig:
        target.write(datagram)
        assert_array_equal(next_reading(rig), [0.25, -0.5])
        rig.send({"u": [2]})

        assert target.read() == b"M 2.0\n"


@linux_only
def test_datagrams_of_the_wrong_size_or_from_another_host_are_counted_and_dropped(target, rig_on):
    with rig_on({"a": {"field": 2}}, pack="<d") as rig, UdpDevice("127.0.0.2") as stranger:
        target.write(struct.pack("<2d", 0, 0.25))
        stranger.socket.sendto(struct.pack("<2d", 9, 9), target.controller)
        for size in 0, 8, 15, 17, 24:
            target.write(struct.pack("<3d", 9, 9, 9)[:size])
        until(lambda: rig.dropped == {"daq": {"other host": 1, "wrong size": 5}})

        assert rig.latest() == [0.25]


@linux_only
def test_it_listens_only_on_the_address_given(target, rig_on):
    with rig_on(), socket.socket(type=socket.SOCK_DGRAM) as neighbour:
        neighbour.bind(("127.0.0.2", target.controller[1]))  # which a listener on every address would forbid

        with pytest.raises(InputError, match="is in use"):
            rig_on().__enter__()


def test_an_address_that_this_machine_does_not_have_yet_is_tried_again(rig_on, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(99, "Cannot assign requested address")

    monkeypatch.setattr(socket.socket, "bind", refuse)
    with rig_on():
        monkeypatch.undo()
        until(lambda: 'link "daq" is up' in caplog.text)

    assert "Give udp an address of this machine" in caplog.text


@linux_only
def test_an_actuator_is_lost_while_nothing_listens_for_it_and_readings_still_come(target, rig_on):
    with rig_on() as rig:
        target.unplug()
        until(lambda: rig.faults() == {"u": "lost"}, step=lambda: (rig.send({"u": [1]}), rig.idle(0.01)))
        target.plug()
        rig.send({"u": [2]})
        target.write(b"3,4")

        assert target.read() == b"2\n"
        assert_array_equal(next_reading(rig), [3, 4])
        until(lambda: not rig.faults())


def test_the_safe_value_is_sent_several_times_since_one_may_be_lost(target, rig_on):
    with rig_on() as rig:
        rig.close({"u": np.array([8])})

    assert [target.read() for _ in range(3)] == [b"8\n"] * 3
    assert rig.undelivered == []


def test_in_lockstep_every_datagram_is_a_step(target, rig_on):
    with rig_on(pack="<f", lockstep=True) as rig:
        for step in range(50):
            target.write(struct.pack("<2f", step, -step))

        assert [next_reading(rig)[0] for _ in range(50)] == list(range(50))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"udp": ":25000"}, "udp is this machine's address and a port"),
        ({"udp": "127.0.0.1"}, "udp is this machine's address and a port"),
        ({"peer": "127.0.0.1:70000"}, "peer is the other machine"),
        ({"peer": "127.0.0.1"}, 'there is nowhere to send it. Give link "daq" peer = "HOST:PORT"'),
        ({"udp": "0.0.0.0:25000", "peer": "localhost:25000"}, "commands would come back as readings"),
        ({"pack": "d"}, "pack is a byte order"),
        ({"pack": "<3d"}, "pack is a byte order"),
        ({"pack": "<d", "template": "{u}"}, "template is for text"),
        ({"layout": "<2d"}, "layout needs pack"),
        ({"pack": "<d", "layout": "<2s"}, "layout is a byte order and the type of each value"),
        ({"pack": "<d", "columns": 1}, "it has 2 sensors, and a datagram has 1 values"),
        ({"pack": "<d", "sensors": {"a": {"field": "x"}}}, "packed numbers have no labels"),
        ({"pack": "<d", "width": 9000}, "a step's values take 72000 bytes"),
        ({"pack": "<h"}, "only -32768 to 32767 can be sent as this type. Set min and max"),
        ({"pack": "B", "actuator": {"min": 0, "max": 256}}, "its limits are 0 and 256, and only 0 to 255"),
        ({"actuator": {"scale": 2}}, "scale is for packed numbers"),
    ],
)
def test_a_mistake_is_named_with_its_fix(rig_on, settings, message):
    with pytest.raises(InputError, match=rf"rig\.toml: .*{re.escape(message)}"):
        rig_on(**settings)
