"""The short cut for repeated lines gives what the full decoder gives, whatever the next line is."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shred_bridge.channels import Sensor, TextAddress
from shred_bridge.codecs.text import line_syntax
from shred_bridge.codecs.text.decoder import TextDecoder
from shred_bridge.drop_counter import QuietDropCounter

PLAIN = [
    "#,#",
    "#; #",
    "# #",
    "#\t#",
    "a:# b:#",
    "b=#,t=#,a=#",
    "a: #, b: #",
    '{"a": #, "b": #}',
    '{"b":#,"a":#}',
]
# In these, a number is not always a value by itself, or decides whose line it is.
TRAPS = [
    "#,0;#,0",
    "a:#,0 b:#,0",
    "Tank 1 a:# b:#",
    '{"a": #, "b": #, "id": 1}',
    "a:# V b:# V",
    "t=12:30:45,a=#,b=#",
]
ODD_NUMBERS = [
    "0",
    "1",
    "-0",
    "007",
    "1.",
    ".5",
    "+2",
    "- 3",
    "1e5",
    "1e",
    "9.9E37",
    "99e36",
    "1,5",
    "nan",
    "ON",
    "",
]

numbers = st.sampled_from(ODD_NUMBERS) | st.floats(width=32).map(repr) | st.integers().map(str)
edits = st.lists(
    st.tuples(st.integers(0, 30), st.sampled_from([*"0125-.,;: e\0", ""]), st.booleans()), max_size=2
)


def decoder(never_cut=False, **sensor):
    sensors = [Sensor(name, "daq", **sensor) for name in "ab"]
    drops = QuietDropCounter("daq")
    return TextDecoder(sensors, drops, never_cut), drops


def filled(form, values):
    for value in values:
        form = form.replace("#", str(value), 1)
    return form


def steady(form, count=40):
    return [filled(form, row) for row in np.random.default_rng(0).integers(-99, 99, (count, 3)).tolist()]


@pytest.mark.parametrize("form", PLAIN)
def test_a_line_that_repeats_is_no_longer_parsed(form, monkeypatch):
    reader, _ = decoder()
    for line in steady(form):
        reader.read(line.encode())
    monkeypatch.delattr(line_syntax, "decode")

    order = [letter for letter in form if letter in "abt"] or "ab"
    line = filled(form, [{"a": 0.25, "b": -0.5, "t": 7}[name] for name in order])

    assert reader.read(line.encode()) == {"a": 0.25, "b": -0.5}


@settings(derandomize=True, database=None, deadline=None, max_examples=400)
@given(
    form=st.sampled_from(PLAIN + TRAPS),
    never_cut=st.booleans(),
    changes=st.lists(st.tuples(st.tuples(numbers, numbers, numbers), edits), min_size=1, max_size=4),
)
def test_the_short_cut_changes_no_value_and_no_count(form, never_cut, changes):
    lines = steady(form)
    for values, its_edits in changes:
        line = filled(form, values)
        for at, character, replaces in its_edits:
            line = line[:at] + character + line[at + replaces :]
        lines += [line, *steady(form, 2)]
    (quick, quick_drops), (full, full_drops) = decoder(never_cut), decoder(never_cut)
    full._form.read = lambda raw: {}

    for line in lines:
        np.testing.assert_equal(quick.read(line.encode()), full.read(line.encode()), err_msg=line)
    assert quick_drops.counts == full_drops.counts


def test_columns_that_have_always_been_equal_are_not_confused():
    reader, _ = decoder()
    for step in range(50):
        reader.read(f"{step},{step}".encode())

    assert reader.read(b"1.5,2.5") == {"a": 1.5, "b": 2.5}


def test_another_device_is_still_told_apart_by_a_number():
    reader, _ = decoder(address=TextAddress((("unit", 1.0),)))
    for line in steady("unit=1,a=#,b=#"):
        assert reader.read(line.encode())

    assert reader.read(b"unit=2,a=5,b=6") == {}
