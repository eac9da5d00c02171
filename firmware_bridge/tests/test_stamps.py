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
