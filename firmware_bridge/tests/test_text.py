"""Text as devices print it gives exactly the numbers that were meant, and no others."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shred_bridge.channels import Sensor
from shred_bridge.codecs.commands import format_numbers
from shred_bridge.drop_counter import DropCounter
from shred_bridge.links.base import LinkContext
from shred_bridge.links.serial.protocols import MAX_LINE_BYTES, LineProtocol
from shred_bridge.links.serial.settings import SerialSettings

CASES = json.loads((Path(__file__).parent / "cases/serial.json").read_text())
GOOD = "0.25,-0.50\n"
BOTH = {"a": {0.25}, "b": {-0.5}}

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


class Reader:
    """The line protocol of a port that has just opened, fed with bytes directly."""

    def __init__(self, fields=None, unit="", **link):
        sensors = [
            Sensor(name, "daq", field=f, unit=unit) for name, f in (fields or dict.fromkeys("ab")).items()
        ]
        self.drops = DropCounter("daq")
        context = LinkContext(sensors, [], {}, 0.01, False, False, print, self.drops)
        self._protocol = LineProtocol(SerialSettings("daq", "port", **link), context)
        self.splitter = self._protocol.restart()

    def reports(self, *chunks):
        messages = [message for chunk in chunks for message in self.splitter.feed(chunk)]
        return [report for message in messages if (report := self._protocol.read(message))]

    def values(self, repeat, once=""):
        """Feed `once`, then `repeat` 40 times, as Latin-1. Return the set of values that each sensor got."""
        found = {}
        for report in self.reports((once + repeat * 40).encode("latin-1")):
            for name, value in report.items():
                if not math.isnan(value):
                    found.setdefault(name, set()).add(value)
        return found


@pytest.mark.parametrize(
    "text",
    [
        "0.25,-0.50\r",
        "\x020.25,-0.50\x03\r\n",
        "0.25, -0.50,\r\n\r\n",
        "0.25 | -0.50\n",
        "0.25\t\t-0.50\n",
        "0.25,\t-0.50\n",
        "0.25 -0.50;\n",
        "0.25;-0.50;\n",
        "0,25;-0,50\n",
        '"0.25","-0.50"\n',
        "<.25,-.5>\n",
        "(0.25, -0.5)\r\n",
        "[0.25, -0.5]\r\n",
        "+2.500000E-01,-5.000000E-01\n",
        "+2.5E-01VDC,-5.0E-01ADC\n",
        "0.25 V -0.50 mA\n",
        "a:0.25 b:-0.50\n",
        "a: 0.25\tb: -0.50\t\n",
        "a=0.25;b=-0.50;\n",
        "a = 0.25 V b = -0.50 m/s^2\n",
        "a: 0.25%  b: -0.50\xc2\xb0C\n",
        "a: 0.25 \xb5s | b: -0.50 \xb0C\n",
        "a (V): 0.25, b [mm]: -0.50\n",
        "a:0.25,state:RUN,b:-0.50,aa:7\n",
        "a:0.25 state:RUN b:-0.50\n",
        "a: 0.25 [kPa], b: -0.50 ug/m3\n",
        "t=12:00:01,a=0.25,b=-0.50\n",
        "a: 0.25\nb: -0.50\n",
        "a 0.25 b -0.50\n",
        "[1200] a=0.25 b=-0.50\n",
        "1200,a:0.25,b:-0.50\n",
        "12:00:01.250 -> a:0.25,b:-0.50\n",
        "DATA: a=0.25 b=-0.50\n",
        "\x1b[0;32mI (1200) adc: a=0.25 b=-0.50\x1b[0m\r\n",
        "I (1200) main: 0.25,-0.50\n",
        "[  1200][I][main.cpp:31] loop(): a=0.25 b=-0.50\n",
        "\x1b]0;\xf0\x9f\x90\x8dcode.py | 9.0.0\x1b\\(0.25, -0.5)\r\n",
        ">a:0.25\xc2\xa7V|g\n>b:1:7;2:-0.5\n>a:3:4|xy\n>b:9|t\n>:log 5\n",
        ">a:0.25,b:-0.50\r\n",
        "{'a': 0.25, 'ok': True, 'c': None, 'b': -0.5}\r\n",
        '{"a":0.25,"c":nan,"b":"-0.5"}\n',
        'I (1200) main: {"a":0.25,"b":-0.5}\n',
    ],
)
def test_both_sensors_are_read(text):
    assert Reader().values(text) == BOTH


@pytest.mark.parametrize(
    "stray",
    [
        *["3 5", "7", "1,2,3", "3 retries, 5 errors", "retry, 3", "0x1F,0x20", "1_0,2_0", "1.2.3,4", "1,2e"],
        *["7,8\x00", "\xff7,8", "7,\xd9\xa3", "0.25,-0.0.25,-0.50", "# 3,5", "// a=3", "12:30", ">>> 3,5"],
        *["a: 3 retries left", "a: 3 of 5", "a:3,5", "a:3a:4", "a:3,a:4", "error reading a: 3", "a:0x1F"],
        *["warning: a=3", "E (12) adc: a=3", "[ERROR] a=3", "config: a=3 b=4", "a and b ready", "a=3-4"],
        *['{"a":3,"b":', '{"a":3,"a":4}', '{"a":true,"b":[3]}', '{"c":{"a":3}}', '{"a":3}{"b":4}', "A:3,B:4"],
        *[
            "a failed, b failed",
            "error,a",
            "ERR,3",
            "Error 5",
            "sensors, a, b",
            'x":1,"a":3,"c":{}}',
            "Traceback (most recent call last):",
            '  File "main.py", line 3',
            "9.9E37,OL",
        ],
    ],
)
@pytest.mark.parametrize("good", [GOOD, "a:0.25,b:-0.50\n"])
def test_a_stray_line_gives_no_number_and_does_no_harm(good, stray):
    reader = Reader()

    assert reader.values(f"{good}{stray}\n") == BOTH
    assert reader.values(good) == BOTH


@pytest.mark.parametrize("mark", ["NaN", "-nan", "inf", "-inf", " ovf", "None", "null", "---", "+9.91E37"])
@pytest.mark.parametrize("line", ["{},-0.5\n", "{} -0.5\n", "a:{} b:-0.5\n", '{{"a":"{}","b":-0.5}}\n'])
def test_a_missing_value_marker_costs_only_its_own_sensor(line, mark):
    assert Reader().values(line.format(mark)) == {"b": {-0.5}}


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("b,a", "-0.5,0.25"),
        ("B\tA\t", "-0.5\t0.25\t"),
        ("b a\nready in 3 s", "-0.5 0.25"),
        ("time (ms) b (V) a (V)", "1200 -0.5 0.25"),
        ('\xef\xbb\xbf"t [s]";"b [V]";"a [V]"', "1.2;-0.5;0.25"),
        ("# millis, b, a", "1200, -0.5, 0.25"),
        ("\x00\xff\xfeb,a", "-0.5,0.25"),
        ("I (5) main: b,a", "I (9) main: -0.5,0.25"),
        ("time,state,b,a", "2026-03-01 10:00:00,RUN,-0.5,0.25"),
        ("millis,b,a", "1200,-0.5,0.25\n7,8\na b ready"),
        ("millis,a,b\n1,0.25,-0.5\nb,a,millis", "-0.5,0.25,1200"),
    ],
)
def test_a_header_names_the_columns(header, row):
    assert Reader().values(f"{row}\n", once=f"{header}\r\n") == BOTH


def test_an_error_in_place_of_a_later_value_costs_only_that_one():
    assert Reader().values("0.25,ERR\n") == {"a": {0.25}}


def test_an_ordinary_start_logs_nothing(caplog):
    assert Reader({"a": 2, "b": 3}).values("1200,0.25,-0.5\n", once="5\n") == BOTH
    assert not caplog.records


def test_a_header_that_lacks_a_sensor_leaves_it_missing():
    assert Reader().values("-0.5,7\n", once="b,c\n") == {"b": {-0.5}}


def test_a_missed_header_is_not_guessed(caplog):
    assert Reader().values("1200,-0.5,0.25\n") == {}
    assert "it has 3 columns, not 2" in caplog.text


def test_prose_that_names_the_only_sensor_is_no_header():
    assert Reader({"a": None}).values("0.25\n", once="reading a\n") == {"a": {0.25}}


@pytest.mark.parametrize(
    ("fields", "link", "text"),
    [
        ({"a": 2, "b": 3}, {}, "1200,0.25,-0.5,7\n0.25,-0.5,7\n"),
        ({"a": 2, "b": 3}, {}, "0.25,-0.5,7\n1200,0.25,-0.5,7\n"),
        ({"a": 2, "b": 4}, {}, "retry 3 of 5\nretry 3 of 5\n1 0.25 7 -0.5\n"),
        ({"a": 2, "b": 3}, {}, "12:00:01,0.25,-0.5\n"),
        ({"a": None, "b": 3}, {}, "0.25,7,-0.5\n"),
        ({"a": 3, "b": 4}, {"columns": 4}, "S S 0.25 g -0.5 g\n"),
        ({"a": None, "b": None}, {}, "0.25,-0.5,\n-0.5,\n"),
        ({"a": None, "b": None}, {"prefix": "$A,"}, "$A,0.25,-0.5\n$B,3,4\n5,6\n"),
        ({"a": "imu.x", "b": "v[1]"}, {}, '{"imu":{"x":0.25},"v":[7,-0.5]}\n'),
        ({"a": "Accel[0]", "b": "Accel[2]"}, {}, "Accel: 0.25, 7, -0.5\nGyro: 1, 2, 3\n"),
        ({"a": "Accel X", "b": "Accel Y"}, {}, "Accel X: 0.25, Y: -0.5 m/s^2\nGyro X: 1, Y: 2 rad/s\n"),
        ({"a": "acc x", "b": "acc y"}, {}, "acc: x=0.25 y=-0.5\ngyro: x=1 y=2\n"),
        ({"a": "A0", "b": "Heat index"}, {}, "A0:0.25  Temp: 25.00*C 77.00*F  Heat index: -0.5*C\n"),
    ],
)
def test_fields_choose_among_what_is_printed(fields, link, text):
    assert Reader(fields, **link).values(text) == BOTH


def test_a_meter_that_changes_range_reads_as_missing():
    reader = Reader()

    assert reader.values("a=0.25 V b=-0.5 V\na=250 mV b=-0.5 V\n") == BOTH
    assert reader.drops.counts["unit"] == 40
    assert Reader(unit="V").values("a=250 mV b=-0.5 V\na=0.25 V b=-0.5 V\n") == BOTH


@pytest.mark.parametrize("depth", [9, 5000])
def test_deep_json_is_dropped_and_counted(depth):
    reader = Reader()

    assert (
        reader.values('{"a":3,"c":' + "[" * (depth - 1) + "]" * (depth - 1) + "}\n" + GOOD, once=GOOD) == BOTH
    )
    assert reader.drops.counts["too deep"] == 40


def test_a_line_that_never_ends_is_held_in_bounds_and_its_tail_is_no_reading():
    reader = Reader()
    for _ in range(1000):
        reader.reports(b"7" * 1000)
        assert len(reader.splitter.partial) <= MAX_LINE_BYTES

    assert reader.values(GOOD, once=",8\n") == BOTH
    assert reader.drops.counts == {"too long": 1}


def test_a_stream_of_junk_is_logged_once_and_cannot_control_a_terminal(caplog):
    reader = Reader()
    reader.reports(GOOD.encode(), b"\x1b[2J\x07 oops\n" * 5000)

    assert reader.drops.counts == {"text": 5000}
    assert len(caplog.records) == 1
    assert caplog.records[0].getMessage().isprintable()


def test_a_label_that_is_never_found_gets_a_suggestion(caplog):
    Reader({"temperature": None}).values("Temperature:21.5\n")

    assert 'Did you mean "Temperature"?' in caplog.text


samples = [text.encode("latin-1") for case in CASES for text in [case.get("once", ""), *case["repeat"]]]
pieces = st.sampled_from([*samples, b"\n", b"\r", b"1" * MAX_LINE_BYTES]) | st.binary(max_size=6)
tokens = st.sampled_from([*"ab:=,;|\t >{}[]()\"'#\n.-e", "0.5", "1", "nan", "V", "12:00:01", "§", "\x1b["])


@seeded
@given(st.lists(pieces, max_size=20).map(b"".join), st.data())
def test_any_split_of_a_stream_gives_the_same_readings(stream, data):
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)), max_size=30)))
    chunks = [stream[start:stop] for start, stop in zip([0, *cuts], [*cuts, len(stream)], strict=True)]
    at_once, in_pieces = Reader(), Reader()

    assert repr(in_pieces.reports(*chunks)) == repr(at_once.reports(stream))
    assert in_pieces.drops.counts == at_once.drops.counts


@seeded
@given(st.lists(tokens, max_size=40).map("".join))
def test_no_text_crashes_the_reader_or_keeps_it_from_labelled_lines(junk):
    reader = Reader()
    reader.reports(b"\n", junk.encode(), b"\nx\n")

    assert reader.reports(b"a:0.25,b:-0.5\n") == [{"a": 0.25, "b": -0.5}]


@seeded
@given(
    st.lists(st.floats(-1e30, 1e30), min_size=2, max_size=2),
    st.sampled_from(["{},{}", "{} {}", "{}\t{}", "a:{} b:{}", "a={} V, b={} V", '{{"a":{},"b":{}}}']),
    st.integers(0, 30),
)
def test_wherever_the_port_opens_only_the_numbers_sent_are_read(values, form, opened_at):
    line = form.format(*values) + "\n"

    assert Reader().values(line, once=line[opened_at:]) == {"a": {values[0]}, "b": {values[1]}}


@given(st.lists(st.floats(width=32, allow_nan=False, allow_infinity=False), min_size=1, max_size=8))
def test_a_row_of_commands_reads_as_each_would_alone(values):
    values = np.array(values, np.float32)

    assert format_numbers(values) == ",".join(np.format_float_positional(x, trim="-") for x in values)
