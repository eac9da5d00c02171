"""`sniff` prints a rig file that reads the device as it is."""

import itertools
import json
import math
import os
import struct
import subprocess
import sys
from types import SimpleNamespace

import pytest
from numpy.testing import assert_array_equal

from shred_bridge.codecs import frames
from shred_bridge.config.loader import load_rig
from shred_bridge.rig import Rig
from shred_bridge.sniff import draft_rig
from shred_bridge.sniff.detect import Survey
from shred_edge.cli.main import main
from testkit.infrastructure.devices import TIMEOUT_S, Peer, UdpDevice, repeating, until
from testkit.infrastructure.modbus import ModbusDevice
from testkit.infrastructure.mosquitto import Mosquitto, free_port


@pytest.fixture
def sniff(tmp_path, capsys):
    def sniff(*arguments):
        assert main(["sniff", *map(str, arguments), "--seconds", "0.5"]) == 0
        (tmp_path / "rig.toml").write_text(capsys.readouterr().out, encoding="utf-8")
        return load_rig(tmp_path / "rig.toml")

    return sniff


def first_reading(rigfile):
    with Rig(rigfile, list(rigfile.sensors), {}, 0.1) as rig:
        assert rig.wait(TIMEOUT_S)
        return rig.latest()


@pytest.mark.parametrize(
    ("once", "line", "names"),
    [
        (b"", b"0.25,-0.5,\r\nretry 3 of 5\n7\n", ["column1", "column2"]),
        (b"hub 2.1\nmillis,b,a\n", b"1200,0.25,-0.5\n", ["b", "a"]),
        (b"", b"Temp C: 0.25, state: RUN, rh=-0.5 %\n", ["Temp_C", "rh"]),
        (b"", b'{"ms":1,"x\\"]\\\\\\u00e9":0.25,"x":-0.5,"y\\n[links.evil]":3}\n', ["x", "x_2"]),
    ],
)
def test_the_printed_rig_reads_the_port(device, sniff, once, line, names):
    device.write(once)
    with repeating(lambda: device.write(line), 0.01):
        rigfile = sniff(device.path)

        assert list(rigfile.sensors) == names
        assert_array_equal(first_reading(rigfile), [0.25, -0.5])
    assert device.read() == b""


def test_the_printed_rig_is_utf_8_whatever_the_locale(device):
    command = [sys.executable, "-m", "shred_edge", "sniff", device.path, "--seconds", "0.5"]
    with repeating(lambda: device.write("t: 0.25 °C, r: -0.5 Ω\n".encode()), 0.01):
        printed = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})

    assert 'unit = "°C"' in printed.decode()
    assert 'unit = "Ω"' in printed.decode()


def test_on_windows_the_rig_survives_a_shell_that_recodes_it(monkeypatch, tmp_path):
    survey = Survey()
    for time_s in range(3):
        survey.add_text("küche/🌡", "0.25 °C".encode(), time_s)
    monkeypatch.setattr(draft_rig, "sys", SimpleNamespace(platform="win32"))

    text = draft_rig.draft_rig("lab", {"broker": "mqtt://lab"}, survey.channels())
    (tmp_path / "rig.toml").write_text(text.encode().decode("cp437"), encoding="utf-16")

    (sensor,) = load_rig(tmp_path / "rig.toml").sensors.values()
    assert (sensor.topic, sensor.unit) == ("küche/🌡", "°C")


def test_frames_are_recognised(device, sniff):
    frame = frames.encode(frames.Frame(frames.Kind.READINGS, 10, struct.pack("<3f", 1, 2, 3)))
    with repeating(lambda: device.write(frame), 0.01):
        link = sniff(device.path).links["daq"]

    assert (link.format, link.columns) == ("frames", 3)


def test_an_instrument_is_asked(device, sniff):
    with repeating(lambda: b"READ?\n" in device.read() and device.write(b"+2.5E-01\n"), 0.005):
        assert first_reading(sniff(device.path, "--query", "READ?")) == [0.25]


def test_each_line_of_a_longer_reply_becomes_a_sensor(device, cli, tmp_path):
    with repeating(
        lambda: b"SCAN\n" in device.read() and device.write(b"SCAN\r\n21.5\r\n30.25\r\n0\r\n"), 0.005
    ):
        (tmp_path / "rig.toml").write_text(cli("sniff", device.path, "--query", "SCAN", "--seconds", 0.6).out)

        assert_array_equal(first_reading(load_rig(tmp_path / "rig.toml")), [21.5, 30.25, 0])


def test_the_printed_rig_reads_the_broker_and_leaves_out_what_is_only_retained(sniff, tmp_path):
    def publish():
        peer.publish("tele/rig/SENSOR", '{"Time":"2026-03-01T10:00:00","DS18B20-1":{"Temperature":0.25}}')
        peer.publish('duct "2"/outlet/state', "-0.5")

    with Mosquitto() as broker, Peer(broker) as peer, repeating(publish, 0.01):
        peer.publish("rig/target", "7", retain=True)
        rigfile = sniff(broker.url)

        assert dict(zip(rigfile.sensors, first_reading(rigfile), strict=True)) == {
            "DS18B20_1_Temperature": 0.25,
            "outlet": -0.5,
        }
    assert '# target = { link = "lab", topic = "rig/target", hold = true }' in rigfile.path.read_text()


def test_json_lists_the_channels(device, capsys):
    with repeating(lambda: device.write(b"a:0.25\n"), 0.01):
        assert main(["sniff", str(device.path), "--seconds", "0.5", "--json"]) == 0
    (channel,) = json.loads(capsys.readouterr().out)["channels"]

    assert (channel["name"], channel["last"]) == ("a", 0.25)
    assert channel["rate_hz"] > 0


def test_each_channel_has_its_own_rate():
    survey = Survey()
    for step in range(101):
        survey.add_text(None, b">fast:1", step / 50)
        if step % 10 == 0:
            survey.add_text(None, b">slow:1", step / 50)

    assert {channel.name: channel.rate_hz for channel in survey.channels()} == {"fast": 50, "slow": 5}


def test_noise_suggests_the_baud_rate(device, capsys):
    with repeating(lambda: device.write(b"\xf8\x80\x00\n"), 0.01):
        assert main(["sniff", str(device.path), "--seconds", "0.5"]) == 1

    assert "but no readings. Check --baud" in capsys.readouterr().err


def test_bad_input_is_explained_without_its_password(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("LAB_PASSWORD", "hunter2")
    with Mosquitto(users={"rig": "another"}) as broker:
        for arguments, message in [
            ([str(tmp_path / "gone")], "there is no port"),
            ([f"mqtt://127.0.0.1:{free_port()}"], "no broker answers"),
            ([broker.url.replace("//", "//rig:hunter2@")], "a password does not belong here"),
            ([broker.url, "--username", "rig", "--password-env", "LAB_PASSWORD"], "is not authorised"),
        ]:
            assert main(["sniff", *arguments]) == 2
            assert message in (log := capsys.readouterr().err)
            assert "hunter2" not in log


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (b"    0.250 g \r\n-   0.750 g \r\n", [-0.75]),
        (b"N     -    0.750 g  \r\n", [-0.75]),
        (b"A +013.10 -000.50 Air\rA +013.10 -000.50 Air LCK\r", [13.1, -0.5]),
        (b"\x020.25,-0.5\x037", [0.25, -0.5]),
    ],
)
def test_the_printed_rig_reads_an_instrument(device, sniff, lines, expected):
    with repeating(lambda: device.write(lines), 0.01):
        rigfile = sniff(device.path)
        with Rig(rigfile, list(rigfile.sensors), {}, 0.1) as rig:
            until(lambda: rig.wait(TIMEOUT_S) and rig.latest().tolist() == expected)


def test_each_device_on_a_topic_gets_a_sensor_of_its_own_and_a_counter_is_no_device(sniff):
    numbers = itertools.count()

    def publish():
        for channel, level in ("A", 0.25), ("B", -0.5):
            peer.publish("radio", json.dumps({"model": "Probe", "channel": channel, "level": level}))
        peer.publish("meter", json.dumps({"id": next(numbers), "flow": 7}))

    with Mosquitto() as broker, Peer(broker) as peer, repeating(publish, 0.01):
        rigfile = sniff(broker.url)
        reading = dict(zip(rigfile.sensors, first_reading(rigfile), strict=True))

    assert reading.pop("id") >= 0
    assert reading == {"level_A": 0.25, "level_B": -0.5, "flow": 7}
    assert 'where = { channel = "A" }' in rigfile.path.read_text()


@pytest.mark.parametrize(
    ("datagram", "options"),
    [
        (struct.pack("<2d", 0.1, -21.3), []),
        (struct.pack(">2d", 0.1, -21.3), []),
        (struct.pack("<2f", 0.1, -21.3), ["--pack", "<f"]),
        (b"a=0.1 b=-21.3\n", []),
    ],
)
def test_the_printed_rig_reads_the_datagrams(sniff, datagram, options):
    with UdpDevice() as target, repeating(lambda: target.write(datagram), 0.01):
        rigfile = sniff(f"udp://{target.link['udp']}", *options)

        assert first_reading(rigfile) == pytest.approx([0.1, -21.3])
    assert rigfile.links["daq"].peer.host == "127.0.0.1"


def test_numbers_that_could_be_of_two_types_are_shown_as_each_and_not_guessed(cli):
    with UdpDevice() as target, repeating(lambda: target.write(struct.pack("<d", 0.25)), 0.01):
        said = cli("sniff", f"udp://{target.link['udp']}", "--seconds", 0.5, status=2).err

    assert "--pack '<d'  0.25\n  --pack '<f'  0 1.625" in said


@pytest.mark.parametrize("is_rtu", [False, True])
def test_a_modbus_devices_registers_are_shown_as_each_type(cli, tmp_path, is_rtu):
    with ModbusDevice(tmp_path / "port" if is_rtu else None) as plc:
        plc.set(198, 0xC146, 0)
        plc.set(199, 7, table="input")
        printed = cli("sniff", plc.link["modbus"], "--registers", "198-200").out
        (tmp_path / "rig.toml").write_text(printed)

        assert_array_equal(first_reading(load_rig(tmp_path / "rig.toml")), [math.nan, 0, 0, 7])
    assert printed.splitlines()[1].split()[1:7] == [
        "holding198",
        "49478",
        "-16058",
        "-1052377088",
        "49478",
        "-12.375",
    ]
