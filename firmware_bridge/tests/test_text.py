"""Text as devices print it gives exactly the numbers that were meant, and no others."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shred_bridge.channels import Sensor, TextAddress
from shred_bridge.codecs.commands import format_numbers
from shred_bridge.codecs.stream import MAX_LINE_BYTES
from shred_bridge.drop_counter import DropCounter
from shred_bridge.links.base import LinkContext
from shred_bridge.links.serial.protocols import LineProtocol
from shred_bridge.links.serial.settings import SerialSettings

CASES = json.loads((Path(__file__).parent / "cases/serial.json").read_text())
GOOD = "0.25,-0.50\n"
BOTH = {"a": {0.25}, "b": {-0.5}}

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


class Reader:
    """The line protocol of a port that has just opened, fed with bytes directly."""

    def __init__(self, fields=None, unit="", where=None, **link):
        addresses = {name: TextAddress(tuple(wanted.items())) for name, wanted in (where or {}).items()}
        sensors = [
            Sensor(name, "daq", field=field, unit=unit, address=addresses.get(name))
            for name, field in (fields or dict.fromkeys("ab")).items()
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
        "\x020.25,-0.50\x03",
        "\x020.25,-0.50\r\n\x03",
        "\x02a=0.25\x037\x02b=-0.50\x03\x02",
        "0.25,-0.50\r\n\x00\x00\x00",
        "0.25,-0.50\x00\n",
        "+   0.25 g  -   0.50 g\n",
        "0.25,- 0.50\n",
        "a: + 0.25 b: - 0.50\n",
        "0.25 \xe2\x88\x920.50\n",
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
        *["a: 3/5", "a: 3 / 5"],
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
        ({"a": "T0", "b": "B"}, {}, "ok B:-0.5 /60.0 T0:0.25 /210.0 @:127 B@:0 W:?\n"),
        ({"a": "T", "b": "T target"}, {}, " T:0.25/-0.5 B:20 /0 @:0\n"),
        ({"a": "ok T", "b": "/0.00 B"}, {}, "ok T:0.25 /0.00 B:-0.50 /0.00 @:0\n"),
        ({"a": "imu.x", "b": "v[1]"}, {}, '{"imu":{"x":0.25},"v":[7,-0.5]}\n'),
        ({"a": "Accel[0]", "b": "Accel[2]"}, {}, "Accel: 0.25, 7, -0.5\nGyro: 1, 2, 3\n"),
        ({"a": "Accel X", "b": "Accel Y"}, {}, "Accel X: 0.25, Y: -0.5 m/s^2\nGyro X: 1, Y: 2 rad/s\n"),
        ({"a": "acc x", "b": "acc y"}, {}, "acc: x=0.25 y=-0.5\ngyro: x=1 y=2\n"),
        ({"a": "A0", "b": "Heat index"}, {}, "A0:0.25  Temp: 25.00*C 77.00*F  Heat index: -0.5*C\n"),
    ],
)
def test_fields_choose_among_what_is_printed(fields, link, text):
    assert Reader(fields, **link).values(text) == BOTH


@pytest.mark.parametrize(
    ("field", "link", "line"),
    [
        (None, {}, "{}   0.750 g \r\n"),
        (None, {}, "{} 0.750\r\n"),
        (None, {}, "\x02{}  0.750kg\x03"),
        (2, {"columns": 2}, "N     {}    0.750 g  \r\n"),
        (2, {"columns": 2}, "N {} 0.750 g\r\n"),
        (2, {"columns": 2}, "G{}   0.750 g\r\n"),
        (3, {}, "ST,GS,{}  0.750 kg\r\n"),
        (2, {}, "0017 {}   0.750 g\r\n"),
        ("Net", {}, "Net: {}   0.750 g\r\n"),
        (None, {"columns": 1}, "{}   0.750 g ?\r\n"),
    ],
)
@pytest.mark.parametrize(("sign", "value"), [("-", -0.75), ("+", 0.75), (" ", 0.75)])
def test_a_balance_keeps_its_sign(field, link, line, sign, value):
    assert Reader({"a": field}, **link).values(line.format(sign)) == {"a": {value}}


def test_a_column_that_was_counted_with_the_sign_apart_gives_no_reading_of_the_wrong_sign():
    assert Reader({"a": 2}, columns=2).values("-   0.750 g\r\n") == {}


def test_a_dash_between_single_spaces_is_no_sign():
    assert Reader({"a": 1, "b": 3}).values("0.25 - 0.50\n") == {"a": {0.25}, "b": {0.5}}


@pytest.mark.parametrize("text", ["0.25 -0.50 LCK MOV\n", "0.25,-0.50,stable\n", "0.25\t-0.50\tON\t\n"])
def test_status_words_may_follow_the_stated_columns(text):
    assert Reader(columns=2).values(f"{text}3 5 retries\n7 8 9\n7,8,ERR\n") == BOTH


def test_the_checksum_after_a_frame_is_no_reading():
    assert Reader({"a": None}).values("\x020.25\x037\r\n") == {"a": {0.25}}


def test_with_parity_a_nul_is_damage_however_often_it_comes():
    assert Reader(bits="7E1").values("\x000.25,-0.50\n") == {}


@pytest.mark.parametrize(
    "text",
    ["ON,off\n", "a: ON b: OFF\n", "a=true,b=false\n", '{"a":true,"b":"OFF"}\n', "{'a': True, 'b': False}\n"],
)
def test_a_switch_reads_as_one_or_zero(text):
    assert Reader().values(text) == {"a": {1}, "b": {0}}


def test_a_word_among_a_sensors_numbers_is_no_reading():
    assert Reader({"a": None}).values("21.5\nON\n") == {"a": {21.5}}


def test_a_column_may_be_named_on():
    assert Reader().values("1,-0.5,0.25\n", once="on,b,a\n") == BOTH


@pytest.mark.parametrize(
    ("field", "a", "b", "line"),
    [
        ("v", {"id": 1}, {"id": "2"}, '{{"id":{},"v":{}}}'),
        ("v", {"id": 1}, {"id": 2}, '{{"id":"{}","v":{}}}'),
        ("v", {"dev.sn": "0A1", "ok": True}, {"dev.sn": "0A2"}, '{{"dev":{{"sn":"0A{}"}},"ok":true,"v":{}}}'),
        ("v", {"node": "1A"}, {"node": "2A"}, "node={}A v={}"),
        (2, {"1": "N1"}, {"1": "N2"}, "N{},{}"),
    ],
)
def test_where_chooses_among_the_devices_on_one_link(field, a, b, line):
    text = "".join(line.format(*sent) + "\n" for sent in [(1, 0.25), (2, -0.5), (3, 9)])
    reader = Reader({"a": field, "b": field}, where={"a": a, "b": b})

    assert reader.values(text) == BOTH
    assert reader.drops.counts.total() <= 1, "once its own device has been heard, the others are no news"


def test_a_where_that_no_device_meets_is_reported(caplog):
    assert Reader({"a": "v"}, where={"a": {"id": "1"}}).values('{"id":2,"v":9}\n{"v":9}\n') == {}
    assert "has matched the where of a" in caplog.text


def test_devices_that_take_turns_are_refused_without_where(caplog):
    reader, text = Reader(), '{"channel":1,"a":7}\n{"channel":2,"a":9,"b":-0.5}\n'
    reader.values(text)

    assert reader.values(text) == {"b": {-0.5}}
    assert "where = { channel = ... }" in caplog.text


def test_an_id_that_counts_messages_is_no_device():
    lines = [b'{"id":%d,"a":0.25,"b":-0.5}\n' % number for number in range(41)]

    assert Reader().reports(*lines) == [{"a": 0.25, "b": -0.5}] * 40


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
