"""Readings that carry their step or time land in the step that they belong to."""

import struct

import numpy as np
import pytest

from shred_bridge.channels import Sensor, stamp_channel, with_stamps
from shred_bridge.codecs import frames
from shred_bridge.codecs.frames import Frame, Kind
from shred_bridge.config.loader import load_rig
from shred_bridge.drop_counter import DropCounter
from shred_bridge.links.base import LinkContext
from shred_bridge.links.serial.protocols import FrameProtocol
from shred_bridge.links.serial.settings import SerialSettings
from shred_bridge.readings.buffer import LatestValueBuffer
from shred_bridge.readings.timestamps import AgedReading
from shred_bridge.rig import Rig
from shred_common.errors import InputError
from testkit.factories.rigs import make_rig, write_rig
from testkit.infrastructure.devices import TIMEOUT_S, SerialDevice

PERIOD_S = 0.1


def ages(messages, unit="step"):
    """Return the age in steps of each (arrival in periods, stamp) at the next tick, or None if dropped."""
    sensor, now = Sensor("a", "daq", stamp="k", stamp_unit=unit), [0.0]
    buffer, found = LatestValueBuffer([sensor], {"daq": DropCounter("daq")}, PERIOD_S, lambda: now[0]), []
    for arrival, stamp in messages:
        now[0] = 1000 + arrival * PERIOD_S
        buffer.put({"a": 1.0, stamp_channel(sensor).name: stamp})
        reading, late = buffer.take()
        found.append(0 if reading == [1.0] else late[0].age if late else None)
    return found


def steady(first, last, late=0):
    """Return one message a step, each arriving `late` steps after its stamp."""
    return [(step + late, step) for step in range(first, last)]


@pytest.mark.parametrize("rate", [0.99, 1.01])
def test_drift_is_not_lateness_and_a_delay_is_not_drift(rate):
    jitter = np.random.default_rng(0).uniform(0, 0.2, 4000)
    delays = np.repeat([0, 2, 0, 1], 1000)
    messages = [(rate * step + delays[step] + jitter[step], 100 * step + 7) for step in range(4000)]
    overtaken = [*range(1998, 2000)]

    found = ages([message for step, message in enumerate(messages) if step not in overtaken], "ms")

    assert found == np.delete(delays, overtaken).tolist()


def test_duplicates_and_reordering_keep_their_steps():
    messages = [(0, 0), (1, 1), (2, 1), (3, 3), (3.1, 2), (4, 4), (5, 0), (6, 6)]

    assert ages(messages) == [0, 0, 1, 0, 1, 0, 5, 0]


def test_a_first_message_that_was_itself_late_does_not_skew_later_ages():
    assert ages([(5, 0), *steady(6, 10), (12, 10)]) == [0, 0, 0, 0, 0, 2]


def test_one_wrong_stamp_does_no_lasting_harm():
    assert ages([*steady(0, 3), (3, 9e9), (4, 4), (5, -9e9), (7, 6)]) == [0, 0, 0, 0, 0, None, 1]


def test_a_sender_that_restarts_is_accepted_again_at_its_third_message():
    assert ages([*steady(500, 503), *steady(0, 5, late=520)]) == [0, 0, 0, None, None, 0, 0, 0]


def uptime(first_ms, at, count):
    """Return the messages of a device that stamps them in milliseconds, from period number `at` on."""
    return [(at + step, first_ms + 100 * step) for step in range(count)]


@pytest.mark.parametrize("first_ms", [0, 2400, 2500, 3000, 4900])
def test_a_rebooted_device_is_accepted_again_whatever_its_first_stamp(first_ms):
    found = ages([*uptime(2000, at=0, count=6), *uptime(first_ms, at=55, count=5)], "ms")

    assert found[6:] == [None, None, 0, 0, 0]


def test_a_reboot_that_is_shorter_than_the_longest_usable_delay_leaves_no_lag():
    assert ages([*uptime(0, at=0, count=3), *uptime(900, at=14, count=4)], "ms")[3:] == [5, 5, 0, 0]


@pytest.mark.parametrize("first_ms", [60_600, 61_000])
def test_a_clock_that_stood_still_is_accepted_late_and_loudly_unless_no_stamp_is_missing(first_ms, caplog):
    found = ages([*uptime(60_000, at=0, count=6), *uptime(first_ms, at=100, count=400)], "ms")

    could_be_a_clock = first_ms != 60_600
    assert set(found[6:300]) == {None}
    assert found[-1] == (0 if could_be_a_clock else None)
    assert ("a change of the device's clock" in caplog.text) == could_be_a_clock


def test_a_reboot_whose_first_stamp_happens_to_follow_on_is_accepted_in_the_end():
    assert ages([*uptime(2000, at=0, count=6), *uptime(2600, at=55, count=400)], "ms")[-1] == 0


@pytest.mark.parametrize("change", [-36_000, -17, -5, -1, 1, 5, 36_000])
def test_a_clock_that_is_set_forwards_or_back_is_followed(change):
    messages = [(step, 10**9 + step + change * (step >= 5)) for step in range(15)]

    assert ages(messages)[7:] == [0] * 8


@pytest.mark.parametrize(("bits", "unit", "per_step"), [(8, "step", 1), (16, "ms", 100), (32, "us", 100_000)])
@pytest.mark.parametrize("signed", [False, True])
def test_a_counter_that_wraps_loses_no_reading(bits, unit, per_step, signed):
    half = 2 ** (bits - 1) * signed
    messages = [(step, step * per_step % 2**bits - half) for step in range(-5, 600)]

    assert set(ages(messages, unit)) == {0}


def test_a_counter_of_any_other_range_is_followed_too():
    assert ages([(step, step % 10) for step in range(20)])[12:] == [0] * 8


def test_a_fast_sender_whose_stamp_has_frozen_does_not_pass_for_a_new_clock():
    assert set(ages([*steady(0, 100), *[(100 + step / 4, 50) for step in range(200)]])[100:]) == {None}


@pytest.mark.parametrize("unit", ["step", "s", "us"])
@pytest.mark.parametrize("wrong", [[1e308], [-1e308], [1e308, -1e308, 1e308], [-1e308, 1e308], [1e30, 1e30]])
@pytest.mark.parametrize("before", [0, 3])
def test_stamps_too_large_to_be_times_cost_only_their_own_readings(unit, wrong, before):
    per_step = {"step": 1, "s": PERIOD_S, "us": 1e6 * PERIOD_S}[unit]
    stamps = [step * per_step for step in range(10)]
    stamps[before : before + len(wrong)] = wrong

    assert ages(enumerate(stamps), unit) == [None if stamp in wrong else 0 for stamp in stamps]


@pytest.mark.parametrize("overload", [9.9e37, -9.9e37, 9.91e37, float(np.float32(9.9e37))])
def test_an_overload_value_is_missing_however_it_was_encoded_or_is_scaled(overload):
    buffer = LatestValueBuffer([Sensor("a", "daq", scale=1e-37)], {"daq": DropCounter("daq")}, PERIOD_S)

    buffer.put({"a": overload})

    assert np.isnan(buffer.take().reading).all()


def test_old_readings_never_pass_for_new_ones():
    backlog = [(100 + step / 100, step) for step in range(40)]

    assert set(ages([*steady(0, 100), *backlog])[100:]) == {None}
    assert set(ages([*steady(0, 3), *steady(3, 100, late=30)])[3:]) == {None}


def test_drift_over_a_long_silence_is_not_lateness():
    assert ages([*steady(0, 3), *steady(10_000, 10_003, late=50)]) == [0] * 6


def test_in_lockstep_a_line_is_a_step_and_its_stamp_says_which_it_describes(tmp_path):
    sensors = {"a": {"stamp": "k", "scale": 10}, "b": {}}
    with SerialDevice(tmp_path / "port") as device:
        rigfile = make_rig(tmp_path, {"port": device.path}, sensors)
        with Rig(rigfile, ["b", "a"], {}, PERIOD_S, lockstep=True) as rig:
            device.write(b"k:7,a:1,b:5\na:nan,b:6\nk:8,a:2,b:7\nk:10,a:4,b:8\n")
            steps = [rig.wait(TIMEOUT_S) and rig.take() for _ in range(4)]

    np.testing.assert_array_equal(
        [step.reading for step in steps], [[5, 10], [6, np.nan], [7, np.nan], [8, 40]]
    )
    assert [step.late for step in steps] == [[], [], [AgedReading(1, 1, 20)], []]


def test_a_frames_sequence_number_is_a_stamp_that_does_not_wrap():
    sensors = with_stamps([Sensor("a", "daq", stamp="sequence")])
    protocol = FrameProtocol(
        SerialSettings("daq", "loop://"),
        LinkContext(sensors, [], {}, 1, False, False, print, DropCounter("daq")),
    )

    def read(*frame):
        return protocol.read(frames.encode(Frame(*frame)).strip(b"\0"))

    read(Kind.GREETING, 0, frames.GREETING.pack(frames.VERSION, 1, 0, 1, 100))
    reports = [read(Kind.READINGS, sequence, struct.pack("<f", 0.5)) for sequence in (65534, 65535, 1)]

    assert [list(report.values()) for report in reports] == [[0.5, 65534], [0.5, 65535], [0.5, 65537]]


@pytest.mark.parametrize(
    ("sensors", "more", "message"),
    [
        ({"a": {"stamp": 0}}, "", "stamp must be a label"),
        ({"a": {"stamp_unit": "ms"}}, "", "no stamp"),
        ({"a": {"stamp": "t", "stamp_unit": "msec"}}, "", 'Did you mean "ms"'),
        ({"a": {"stamp": "t", "stamp_unit": "ms"}, "b": {"stamp": "t"}}, "", "share a stamp"),
        ({"a": {"hold": True, "budget": 3}}, "", "Remove budget"),
        ({"a": {"budget": 0.5}}, "", "whole number of steps"),
        ({"a": {}}, "[safety]\nbudget = nan", "safety: budget must be"),
        ({"a": {}}, "[safety]\nresume = 'manul'", 'Did you mean "manual"'),
    ],
)
def test_settings_that_make_no_sense_are_refused(tmp_path, sensors, more, message):
    path = write_rig(tmp_path, {"port": "loop://"}, sensors)
    path.write_text(path.read_text() + more)

    with pytest.raises(InputError, match=f"rig.toml: .*{message}"):
        load_rig(path)
