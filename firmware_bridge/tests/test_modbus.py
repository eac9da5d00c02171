"""The Modbus link, over TCP and RTU, against libmodbus."""

import itertools
import re
import socket
import sys
import time

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from shred_bridge.config.loader import load_rig
from shred_bridge.output_port import OutputPort
from shred_bridge.rig import Rig
from shred_common.errors import InputError
from testkit.factories.rigs import make_rig, write_rig
from testkit.infrastructure.devices import TIMEOUT_S, until
from testkit.infrastructure.modbus import ModbusDevice, Request

pytest.importorskip("pymodbus", reason='needs pymodbus: pip install ".[modbus]"')

PERIOD_S = 0.02
TWO_PLACES = {"a": {"register": 0}, "b": {"register": 5}}  # whose replies look alike
VALVE = {"register": 10, "type": "int16", "min": -100, "max": 100}
PATIENT = {"timeout_s": 2}  # so that a busy machine is not taken for a silent device
over_tcp = pytest.mark.parametrize("plc", ["tcp"], indirect=True)


@pytest.fixture(params=["tcp", "rtu"])
def plc(request, tmp_path):
    with ModbusDevice(tmp_path / "port" if request.param == "rtu" else None) as plc:
        yield plc


@pytest.fixture
def rig_on(tmp_path, plc):
    def build(sensors=TWO_PLACES, actuators=None, width=1, period_s=PERIOD_S, **link):
        rigfile = make_rig(tmp_path, plc.link | link, sensors, actuators)
        return Rig(rigfile, list(sensors), dict.fromkeys(actuators or (), width), period_s)

    return build


def next_reading(rig):
    assert rig.wait(TIMEOUT_S)
    return rig.latest()


def test_every_type_and_word_order_is_read_and_neighbours_share_a_request(plc, rig_on):
    values = {
        "int16": (-2, [0xFFFE]),
        "uint16": (65534, [0xFFFE]),
        "int32": (-65538, [0xFFFE, 0xFFFE]),
        "uint32": (0x80000001, [0x8000, 0x0001]),
        "float32": (-12.375 - 2**-20, [0xC146, 0x0001]),
        "float64": (1 + 2**-52, [0x3FF0, 0, 0, 1]),
    }
    sensors, number = {"volts": {"register": 0, "table": "input", "scale": 0.5, "offset": 1}}, 0
    plc.set(0, 7, table="input")
    for order, step in ("big", 1), ("little", -1):
        for kind, (_, words) in values.items():
            sensors[f"{kind} {order}"] = {"register": number, "type": kind, "word_order": order}
            plc.set(number, *words[::step])
            number += len(words)

    with rig_on(sensors, **PATIENT) as rig:
        assert next_reading(rig).tolist() == [4.5, *[value for value, _ in values.values()] * 2]

    assert [plc.next_request() for _ in range(2)] == [Request(1, 3, 0, 24), Request(1, 4, 0, 1)]


def test_commands_are_scaled_and_neighbours_share_a_request(plc, rig_on):
    actuators = {
        "flow": {"register": 11, "type": "float32", "word_order": "little"},
        "valve": VALVE | {"scale": 0.01},
        "speed": {"register": 20, "type": "uint32", "min": 0, "max": 1e6},
        "relay": {"register": 30, "min": 0, "max": 1},
    }
    with rig_on(actuators=actuators, **PATIENT) as rig:
        rig.close({"flow": np.array([-12.375]), "valve": [-0.02], "speed": [65537], "relay": [0.7]})

    assert [plc.next_write() for _ in range(3)] == [
        Request(1, 16, 10, 3, (0xFFFE, 0x0000, 0xC146)),
        Request(1, 16, 20, 2, (1, 1)),
        Request(1, 6, 30, 1, (1,)),
    ]
    assert rig.undelivered == []


@over_tcp
def test_a_long_block_is_divided_between_values_and_each_unit_is_asked_apart(plc, rig_on):
    sensors = {f"x{n}": {"register": 2 * n, "type": "float32"} for n in range(70)}
    sensors["other"] = {"register": 140, "unit_id": 9}
    with rig_on(sensors, {"u": {"register": 0, "type": "float32"}}, 70, unit_id=3, **PATIENT) as rig:
        next_reading(rig)
        reads = [plc.next_request()[:4] for _ in range(3)]
        rig.send({"u": np.zeros(70)})

        assert reads == [(3, 3, 0, 124), (3, 3, 124, 16), (9, 3, 140, 1)]
        assert [plc.next_write()[:4] for _ in range(2)] == [(3, 16, 0, 122), (3, 16, 122, 18)]


@over_tcp
@pytest.mark.parametrize(
    ("link", "writes"),
    [
        ({"max_registers": 1}, [(6, 10), (6, 11)]),
        ({"max_registers": 1, "write_multiple": True}, [(16, 10), (16, 11)]),
    ],
)
def test_writes_can_be_fitted_to_a_device_with_only_one_function(plc, rig_on, link, writes):
    with rig_on(actuators={"u": VALVE}, width=2, **link, **PATIENT) as rig:
        rig.send({"u": [1, 2]})

        assert [plc.next_write()[1:3] for _ in range(2)] == writes


@over_tcp
def test_with_no_type_a_register_that_could_be_negative_is_missing(plc, rig_on, caplog):
    plc.set(0, 0x7FFF, 0, 0, 0, 0, 0xFFFB)
    with rig_on(**PATIENT) as rig:
        assert_array_equal(next_reading(rig), [32767, nan])

    assert 'b, which is 65531 or -5. Set type to "uint16" or "int16"' in caplog.text


def test_an_exception_is_a_missing_reading_or_a_lost_actuator(plc, rig_on, caplog):
    plc.set(0, 7)
    sensors = {"a": {"register": 0}, "b": {"register": 40001, "type": "float32"}}
    with rig_on(sensors, {"u": VALVE | {"register": 999}}, **PATIENT) as rig:
        rig.send({"u": [1]})
        assert plc.next_request()
        for _ in range(3):
            assert_array_equal(next_reading(rig), [7, nan])

        assert rig.faults() == {"u": "lost"}
        plc.unplug()
    assert "exception 2: it has no such register. Count from 0" in caplog.text


def test_a_register_that_the_device_lacks_does_not_cost_its_neighbours(plc, rig_on):
    plc.set(198, 1, 2)
    with rig_on({name: {"register": 198 + n} for n, name in enumerate("abc")}, **PATIENT) as rig:
        for _ in range(3):
            assert_array_equal(next_reading(rig), [1, 2, nan])


@pytest.mark.parametrize("mishap", [lambda plc: plc.ignore(1), lambda plc: plc.delay_next_reply(0.45)])
def test_a_lost_or_late_reply_is_missing_blocks_nothing_and_goes_to_no_other_sensor(plc, rig_on, mishap):
    plc.set(0, 1, 0, 0, 0, 0, 2)
    readings, longest_s = [], 0

    def take():
        nonlocal longest_s
        rig.idle(PERIOD_S)
        began_s = time.monotonic()
        readings.append(rig.latest().tolist())
        longest_s = max(longest_s, time.monotonic() - began_s)

    with rig_on(timeout_s=0.3) as rig:
        next_reading(rig)
        mishap(plc)
        until(lambda: "no reply" in rig.dropped.get("daq", {}), take)
        take()
        until(lambda: readings[-3:] == [[1, 2]] * 3, take)

    assert np.isnan(readings).all(axis=1).any()
    assert_array_equal([np.nanmin(readings, axis=0), np.nanmax(readings, axis=0)], [[1, 2], [1, 2]])
    assert longest_s < 0.25


@pytest.mark.parametrize("plc", ["rtu"], indirect=True)
def test_a_unit_that_is_off_does_not_keep_the_others_from_being_read(plc, rig_on):
    plc.set(0, 7)
    with rig_on({"off": {"register": 0, "unit_id": 2}, "on": {"register": 0}}, timeout_s=0.2) as rig:
        readings = []
        until(lambda: np.nansum(readings) >= 70, lambda: (rig.idle(PERIOD_S), readings.append(rig.latest())))

    assert np.isnan(readings)[:, 0].all()
    assert rig.dropped["daq"]["no reply"] < 10


def test_a_device_may_be_absent_at_start_and_come_and_go_and_gets_no_old_command(plc, rig_on, caplog):
    plc.unplug()
    with rig_on(actuators={"u": VALVE}, timeout_s=1) as rig:
        assert re.search("no Modbus server answers|there is no port", caplog.text)
        for visit in 1, 2:
            rig.send({"u": [-1]})
            plc.plug()
            plc.set(0, visit)
            until(lambda: next_reading(rig)[0] == visit)  # noqa: B023
            assert rig.faults() == {"u": "lost"}, "it may have been reset"
            rig.send({"u": [visit]})
            assert plc.next_write().words == (visit,)
            until(lambda: not rig.faults())

            plc.unplug()
            until(lambda: not rig.health()[0]["up"])


@over_tcp
def test_a_server_that_stops_answering_gets_a_new_connection(plc, rig_on, caplog):
    with rig_on(timeout_s=0.05) as rig:
        plc.ignore(5)
        until(lambda: "takes connections, and does not answer" in caplog.text)
        rig.latest()

        assert_array_equal(next_reading(rig), [0, 0])


def test_after_a_crash_safe_values_are_written_and_nothing_is_read(plc, tmp_path):
    rigfile = make_rig(tmp_path, plc.link, TWO_PLACES, {"u": VALVE})
    with OutputPort(rigfile, "daq", rigfile.actuators_on("daq"), {"u": 1}, PERIOD_S) as output:
        plc.ignore(1)

        assert output.close({"u": np.float32([8])})
    assert plc.next_request() == Request(1, 6, 10, 1, (8,))


def test_an_rtu_reply_is_read_after_a_stray_zero_and_in_pieces_and_never_with_a_wrong_crc(tmp_path, device):
    reply = bytes.fromhex("01 03 02 002a 399b")  # 42
    rigfile = make_rig(tmp_path, {"modbus": device.path, "timeout_s": 0.1}, {"a": {"register": 0}})
    answers = itertools.cycle([[reply.replace(b"*", b"+")], *[[b"\0" + reply[:3], reply[3:]]] * 4])
    readings = []

    def answer():
        for piece in next(answers) if device.read() else ():
            device.write(piece)
            rig.idle(0.002)
        rig.idle(0.005)
        readings.extend(value for value in rig.latest() if not np.isnan(value))

    with Rig(rigfile, ["a"], {}, PERIOD_S) as rig:
        until(lambda: len(readings) > 4, answer)

    assert set(readings) == {42}
    assert rig.dropped["daq"]["damaged"] >= 1


def test_a_server_of_another_protocol_is_named(tmp_path, caplog):
    with socket.create_server(("127.0.0.1", 0)) as server:
        rigfile = make_rig(tmp_path, {"modbus": f"tcp://127.0.0.1:{server.getsockname()[1]}"}, TWO_PLACES)
        with Rig(rigfile, ["a"], {}, PERIOD_S), server.accept()[0] as connection:
            connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
            until(lambda: "does not speak Modbus TCP" in caplog.text)


TCP, RTU = {"modbus": "tcp://127.0.0.1"}, {"modbus": "/dev/ttyUSB0"}


@pytest.mark.parametrize(
    ("link", "sensor", "actuator", "message"),
    [
        ({"modbus": "127.0.0.1:502"}, {}, {}, 'modbus is "tcp://HOST:PORT", or a serial port'),
        ({"modbus": "tcp://:502"}, {}, {}, 'a Modbus server is written "tcp://HOST:PORT"'),
        (TCP | {"baud": 9600}, {}, {}, "baud is for a serial port"),
        (RTU | {"unit_id": 0}, {}, {}, "unit_id must be from 1 to 247"),
        (RTU | {"bits": "7E1"}, {}, {}, "Modbus RTU needs 8 data bits"),
        (
            RTU | {"baud": 9600},
            {},
            {},
            "a step's requests take 54.17 ms at 9600 baud, and the period is 20 ms",
        ),
        (TCP, {"register": 400001}, {}, "register is counted from 0 to 65535"),
        (TCP, {"register": 65535, "type": "int32"}, {}, "would run past the last register"),
        (TCP, {"type": "float"}, {}, 'Did you mean "float'),
        (TCP, {}, {"table": "input"}, '"table" is not a setting here'),
        (TCP, {}, {"max": 32768}, "its limits are -100 and 32768, and only -32768 to 32767 can be sent"),
        (TCP, {}, {"type": "uint16"}, "its limits are -100 and 100, and only 0 to 65535 can be sent"),
        (TCP, {}, {"scale": 0.001}, "only -32.768 to 32.767 can be sent"),
        (TCP, {}, {"safe": 0.5}, "its safe value, 0.5, would be sent as 0"),
        (TCP, {}, {"type": "float32", "scale": 1e-37}, "its limits do not fit a float32"),
        (TCP, {}, {"register": 11, "type": "int32"}, 'actuator "u" and actuator "v" have the same register'),
        (TCP, {}, {"register": 11}, 'the 2 values of "u" run into the register of "v"'),
        (
            TCP,
            {},
            {"incumbent": {"link": "daq", "register": 10, "direct": False}},
            "the actuator's own register",
        ),
    ],
)
def test_a_mistake_is_named_with_its_fix(tmp_path, link, sensor, actuator, message):
    actuators = {"u": VALVE | actuator, "v": VALVE | {"register": 12}}

    with pytest.raises(InputError, match=rf"rig\.toml: .*{re.escape(message)}"):
        Rig(
            make_rig(tmp_path, link, {"a": {"register": 0} | sensor}, actuators),
            ["a"],
            {"u": 2, "v": 1},
            PERIOD_S,
        )


def test_without_pymodbus_a_rig_file_loads_and_running_it_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymodbus", None)
    rigfile = load_rig(write_rig(tmp_path, TCP, TWO_PLACES))

    with pytest.raises(InputError, match=re.escape('pip install ".[modbus]"')):
        Rig(rigfile, ["a"], {}, PERIOD_S)
