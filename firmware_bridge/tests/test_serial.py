"""The serial link, in real time against devices on pseudo-terminals."""

import os
import select
import socket
import struct
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from shred_bridge.codecs import frames
from shred_bridge.codecs.frames import Frame, Kind
from shred_bridge.config.loader import load_rig
from shred_bridge.links.serial import port as ports
from shred_bridge.rig import Rig
from shred_common import clock
from shred_common.errors import InputError
from testkit.factories.rigs import make_rig
from testkit.infrastructure.devices import TIMEOUT_S, until


@pytest.fixture
def rig_on(tmp_path, device):
    def build(sensors=None, width=1, period_s=0.02, **link):
        sensors = sensors or {"a": {}, "b": {}}
        rigfile = make_rig(tmp_path, {"port": device.path, **link}, sensors, {"u": {}})
        return Rig(rigfile, list(sensors), {"u": width}, period_s)

    return build


def next_reading(rig):
    assert rig.wait(TIMEOUT_S)
    return rig.latest()


def test_a_reading_is_given_once_and_a_set_point_until_it_is_replaced(device, rig_on):
    with rig_on({"a": {"scale": 2, "offset": 1, "valid": [0, 10]}, "goal": {"hold": True}}) as rig:
        device.write(b"hello\ngoal:7\na:1\n")
        assert_array_equal(next_reading(rig), [3, 7])
        assert not rig.wait(0.01)
        assert_array_equal(rig.latest(), [nan, 7])

        device.write(b"goal:nan,a:5\n")
        assert_array_equal(next_reading(rig), [nan, 7])
        assert rig.dropped["daq"]["out of range"] == 1


def test_what_was_in_the_port_before_it_opened_gives_a_header_and_no_reading(device, rig_on):
    device.write(b"b,a\n9,9\n9,9\n")
    with rig_on() as rig:
        device.write(b"8,8\n2,1\n")

        assert_array_equal(next_reading(rig), [1, 2])


def test_the_newest_reading_wins_and_a_flood_is_counted(device, rig_on, caplog):
    flood = b"".join(b"%d,%d\n" % (n, -n) for n in range(200_001))
    with rig_on() as rig:
        sender = threading.Thread(target=device.write, args=[flood])
        sender.start()
        seen = [[0, 0]]
        until(lambda: seen[-1][0] == 200_000, step=lambda: seen.append(next_reading(rig)))
        sender.join()

    assert all(b == -a for a, b in seen)
    assert len(seen) < 20_000
    assert rig.dropped["daq"]["too fast"] > 0
    assert len(caplog.records) == 1


def test_the_port_is_read_in_blocks(device, rig_on, monkeypatch):
    sizes, read = [], ports.DescriptorPort.read
    monkeypatch.setattr(
        ports.DescriptorPort, "read", lambda port: sizes.append(len(data := read(port))) or data
    )
    with rig_on() as rig:
        device.write(b"0.25,-0.5\n" * 100)
        next_reading(rig)

    assert max(sizes) >= 100


def test_a_busy_port_is_refused(rig_on):
    with rig_on(), pytest.raises(InputError, match=r"port is busy. Close the program"):
        rig_on().__enter__()


def test_a_port_may_be_absent_at_start_and_come_and_go_under_new_names(device, rig_on, caplog):
    device.unplug()
    with rig_on() as rig:
        rig.idle(0.6)
        assert caplog.text.count("there is no port") == 1

        for visit in 1.0, 2.0:
            rig.send({"u": [-1]})
            other_terminal = os.openpty()  # takes the name that the device had before
            device.plug()
            until(lambda: rig.wait(0.02), step=lambda: device.write(b"%f,0\n" % visit))  # noqa: B023
            assert rig.latest()[0] == visit
            rig.send({"u": [visit]})
            assert float(device.read_until()) == visit

            device.write(b"9")
            device.unplug()
            until(lambda: rig.send({"u": [-1]}) or rig.dropped["daq"]["unsent"] > 10 * visit)  # noqa: B023
            rig.latest()
            for descriptor in other_terminal:
                os.close(descriptor)


def test_an_adapter_that_raises_termios_error_as_it_returns_is_tried_again(rig_on, monkeypatch, caplog):
    def fail(*_):
        raise ports.TerminalError(5, "Input/output error")

    monkeypatch.setattr("termios.tcsetattr", fail)
    with rig_on():
        monkeypatch.undo()
        until(lambda: 'link "daq" is up' in caplog.text)

    assert "(Input/output error)" in caplog.text


def test_a_device_that_stops_reading_neither_blocks_the_loop_nor_gets_a_broken_line(device, rig_on):
    with rig_on(width=8) as rig:
        for step in range(20_000):
            rig.send({"u": np.full(8, step)})
        lines = [device.read_until()]
        while not lines[-1].startswith(b"19999,"):
            lines.append(device.read_until())

    assert all(line.split(b",") == line.split(b",")[:1] * 8 for line in lines)
    assert len(lines) + rig.dropped["daq"]["unsent"] == 20_000
    assert len(lines) < 10_000


def test_a_command_does_not_queue_behind_one_that_is_still_on_the_wire(device, rig_on, monkeypatch):
    with rig_on() as rig:
        monkeypatch.setattr(ports.DescriptorPort, "backlog", 5)  # a pseudo-terminal never reports one
        for value in 1, 2, 3:
            rig.send({"u": [value]})
        monkeypatch.undo()

    assert device.read(TIMEOUT_S) == b"3\n"


def test_nothing_is_written_until_the_device_has_booted(device, rig_on):
    with rig_on(boot=600) as rig:
        rig.send({"u": [1]})
        rig.send({"u": [2]})
        assert device.read(0.1) == b""

        device.write(b"1,2\n")
        assert device.read_until() == b"2"


@pytest.mark.parametrize("dtr", [True, False])
def test_dtr_is_a_setting(rig_on, monkeypatch, dtr):
    levels = []
    monkeypatch.setattr("serial.Serial._update_dtr_state", lambda port: levels.append(port.dtr))
    with rig_on(dtr=dtr):
        assert levels == [dtr]


def test_commands_follow_the_template_and_the_last_leaves_before_the_port_closes(device, rig_on):
    with rig_on(width=2, template="SET {u[1]:.2f} {u[0]:d}", newline="\r\n") as rig:
        rig.send({"u": [254.6, -0.126]})

    assert device.read(TIMEOUT_S) == b"SET -0.13 255\r\n"


def test_an_instrument_is_asked_again_only_when_it_has_answered(device, rig_on):
    with rig_on({"a": {}}, query="MEAS:VOLT?") as rig:
        for answer in b"+1.0E+00", b"+2.5E-01":
            assert device.read_until() == b"MEAS:VOLT?"
            rig.latest()
            assert device.read(0.1) == b""
            device.write(answer + b"\r\n")

        assert next_reading(rig) == [0.25]
        assert device.read_until() == b"MEAS:VOLT?"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"width": 54},
            "54 values take 51.56 ms at 115200 baud, and the period is 20 ms. Raise baud, or send",
        ),
        ({"width": 56, "format": "frames"}, "56 values take 20.31 ms at 115200 baud"),
        ({"columns": 12, "baud": 9600}, "2 readings take 62.5 ms at 9600 baud, and the period is 20 ms"),
        ({"width": 256, "format": "frames"}, "a frame holds 255 values, not 256"),
    ],
)
def test_a_link_too_slow_for_the_period_is_refused_with_the_numbers(rig_on, settings, message):
    with pytest.raises(InputError, match=f'rig.toml: link "daq": {message}'):
        rig_on(**settings)


def test_several_ports_and_urls_at_once(tmp_path, device):
    with socket.create_server(("127.0.0.1", 0)) as server:
        (tmp_path / "rig.toml").write_text(f"""
            links.usb.port = "{device.path}"
            links.net.port = "socket://127.0.0.1:{server.getsockname()[1]}"
            links.echo.port = "loop://"
            sensors = {{ a.link = "usb", b.link = "net", c.link = "echo" }}
            actuators = {{ u.link = "net", v.link = "echo" }}
        """)
        rig = Rig(load_rig(tmp_path / "rig.toml"), "abc", {"u": 1, "v": 1}, 0.01, lockstep=True)
        with rig, server.accept()[0] as connection:
            device.write(b"1\n")
            connection.sendall(b"2\n")
            rig.send({"u": [4], "v": [3]})

            assert_array_equal(next_reading(rig), [1, 2, 3])
            assert connection.recv(100) == b"4\n"


def greeting(version=1, sensors=2, commands=1, linked=1, timeout_ms=200):
    body = struct.pack("<BBBBH", version, sensors, commands, linked, timeout_ms)
    return frames.encode(Frame(Kind.GREETING, 0, body))


def readings(sequence, *values):
    return frames.encode(Frame(Kind.READINGS, sequence, struct.pack(f"<{len(values)}f", *values)))


def next_frame(device, kind):
    while True:
        if (message := device.read_until(b"\0")) and (frame := frames.decode(message)).kind == kind:
            return frame


def answer_hello(device, answer):
    threading.Thread(target=lambda: (next_frame(device, Kind.HELLO), device.write(answer))).start()


def test_frames_count_only_after_the_greeting_in_order_and_undamaged(device, rig_on):
    answer_hello(device, b"boot noise" + readings(1, 9, 9) + greeting())
    with rig_on(format="frames") as rig:
        assert_array_equal(rig.latest(), [nan, nan])
        damaged = readings(3, 9, 9).replace(b"A", b"B")
        device.write(readings(0xFFFF, 1, nan) + readings(0xFFFF, 9, 9) + damaged + readings(1, 9))
        until(lambda: rig.dropped.get("daq") == {"out of order": 1, "damaged": 2})
        assert_array_equal(rig.latest(), [1, nan])

        device.write(readings(2, 3, 4))
        assert_array_equal(next_reading(rig), [3, 4])
        assert rig.dropped["daq"]["lost"] == 2
        rig.send({"u": [0.5]})
        assert next_frame(device, Kind.COMMANDS).body == struct.pack("<f", 0.5)


def test_a_device_that_restarts_is_greeted_again(device, rig_on):
    answer_hello(device, greeting() + readings(500, 1, 2))
    with rig_on(format="frames") as rig:
        assert_array_equal(next_reading(rig), [1, 2])
        device.read()
        device.write(greeting(linked=0) + readings(1, 9, 9))

        assert next_frame(device, Kind.HELLO).body == bytes([1, 2, 1])
        device.write(greeting() + readings(2, 3, 4))
        assert_array_equal(next_reading(rig), [3, 4])


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (greeting(version=2), "speaks version 2 of the frame protocol"),
        (greeting(sensors=3), "has 3 sensors and 1 commands, and the rig file has 2 and 1"),
        (greeting(commands=0), "has 2 sensors and 0 commands"),
        (greeting(timeout_ms=30), "goes safe after 30 ms, and commands come every 20 ms"),
    ],
)
def test_firmware_that_does_not_match_is_refused(device, rig_on, answer, message):
    answer_hello(device, answer)

    with pytest.raises(InputError, match=message):
        rig_on(format="frames").__enter__()


def test_a_text_device_on_a_frames_link_is_explained(rig_on, monkeypatch, caplog):
    monkeypatch.setattr("shred_bridge.links.serial.protocols.GREETING_WITHIN_S", 0.1)
    with rig_on(format="frames"):
        until(lambda: 'no greeting. Check baud, or set format = "lines"' in caplog.text)


def test_a_quiet_rig_uses_little_processor_time(rig_on):
    with rig_on() as rig:
        began_s = time.thread_time()
        rig.wait(0.3)

        assert time.thread_time() - began_s < 0.1


def test_warming_the_cache_sends_nothing_and_neither_loses_nor_invents_a_reading(device, rig_on):
    with rig_on(ack="OK") as rig:
        for step in range(50):
            device.write(b"%d,%d\n" % (step, -step))
            rig.wait(0.05)
            rig.latest()
        rig.send({"u": [1]})
        assert device.read_until() == b"1"

        rig.warm_cache()
        assert_array_equal(rig.latest(), [nan, nan])
        device.write(b"7,8\n")
        until(lambda: rig.await_arrival(0, 0), step=rig.warm_cache)

        assert_array_equal(rig.latest(), [7, 8])
        assert device.read(0.05) == b""


def test_a_rig_sleeps_except_in_the_time_that_it_is_to_busy_wait(device, rig_on, monkeypatch):
    waits = []

    def noting_select(readers, writers, others, timeout_s):
        waits.append((clock.monotonic(), timeout_s))
        return select.select(readers, writers, others, timeout_s)

    with rig_on() as rig:
        monkeypatch.setattr("shred_bridge.links.manager.select", SimpleNamespace(select=noting_select))
        from_s = clock.monotonic() + 0.2
        rig.busy_wait(from_s, from_s + 0.2)
        rig.idle(0.6)

    assert {timeout_s for time_s, timeout_s in waits if from_s + 0.05 < time_s < from_s + 0.2} == {0}
    assert any(timeout_s for time_s, timeout_s in waits if time_s < from_s)
    assert any(timeout_s for time_s, timeout_s in waits if time_s > from_s + 0.2)
