"""Logs whose channels have rows of their own: a row or a file for each topic, and long format."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from shred_data.load import open_table
from shred_data.tables.segments import read_segments
from shred_edge import InputError
from testkit.factories.lab_logs import RUN, assert_is_the_run, lines, read, values

SPARSE = "__time,a,b,u\n" + lines("{t:.2f}0,{a},,\n{t:.2f}1,,{b},\n{t:.2f}3,,,{u}")
LONG = lines("{t:.2f}0,a,{a}\n{t:.2f}1,b,{b}\n{t:.2f}3,u,{u}")
NAMED = (("a", "{a}"), ("b", "{b}"), ("u", "{u}"))
READINGS, COMMANDS = "t,a,b\n" + lines("{t},{a},{b}"), "t,u\n" + lines("{t},{u}")


@pytest.fixture
def folder(tmp_path):
    def folder(**files):
        for name, text in files.items():
            (tmp_path / f"{name}.csv").write_text(text)
        return tmp_path

    return folder


ONE_FILE = {
    "a row for each message": SPARSE,
    "readings together": "t,a,b,u\n" + lines("{t:.2f}0,{a},{b},\n{t:.2f}9,,,{u}"),
    "one reading beside the command": "t,a,b,u\n" + lines("{t:.2f}0,,{b},\n{t:.2f}1,{a},,{u}"),
    "a step's messages out of order": "t,a,b,u\n" + lines("{t:.2f}2,{a},,\n{t:.2f}1,,{b},\n{t:.2f}3,,,{u}"),
    "faster readings": "t,a,b,u\n" + lines("{t:.2f}0,7,7,\n{t:.2f}3,8,8,\n{t:.2f}7,{a},{b},{u}"),
    "long": "time,name,value\n" + LONG,
    "long, with no header for its values": "time,topic,x\n" + LONG,
    "long, with decimal commas": ("time,name,value\n" + LONG).replace(",", ";").replace(".", ","),
    "long, newest first": "time,name,value\n" + "".join(LONG.splitlines(keepends=True)[::-1]),
    "long, with the command first": "t,tag,value,unit\n"
    + lines("{t},u,{u},V\n{t},a,{a},V\n{t},b,{b},V\n{t},mode,auto,"),
    "long, with the month's name": "date,name,value\n"
    + lines("\n".join(f"Feb 03 09:00:{{t:06.3f}},{name},{cell}" for name, cell in NAMED)),
    "InfluxDB": "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string,string\n"
    ",result,table,_start,_time,_value,_field,_measurement\n"
    + "".join(
        lines(f",,{i},2025-02-03T00:00:00Z,2025-02-03T09:00:{{t:06.3f}}Z,{cell},{name},rig")
        for i, (name, cell) in enumerate(NAMED)
    ),
}


@pytest.mark.parametrize("period_s", [None, 0.01])
@pytest.mark.parametrize("kind", ONE_FILE)
def test_each_command_is_a_step_with_the_readings_before_it(folder, kind, period_s):
    assert_is_the_run(read(folder(log=ONE_FILE[kind]), period=period_s))


def test_long_format_is_read_from_typed_columns_too(tmp_path):
    frame = pd.read_csv(io.StringIO("time,name,value\n" + LONG))
    frame.assign(time=pd.to_datetime(1.7e9 + frame.time, unit="s")).to_parquet(tmp_path / "log.parquet")

    assert_is_the_run(read(tmp_path))


def test_messages_are_resampled_as_rows_are(folder):
    assert_allclose(values(read(folder(log=SPARSE), period=0.03)[0]), RUN[::3, 1:])


def test_a_reading_from_after_a_command_waits_for_the_next(folder):
    (episode,) = read(folder(log="t,a,b,u\n" + lines("{t:.2f}0,{a},,\n{t:.2f}1,,,{u}\n{t:.2f}2,,{b},")))

    assert_allclose(values(episode), np.c_[RUN[1:, 1], RUN[:-1, 2], RUN[1:, 3]])


@pytest.mark.parametrize("order", ["{t:.2f}1,,{b},\n{t:.2f}2,,,{u}", "{t:.2f}1,,,{u}\n{t:.2f}2,,{b},"])
def test_commands_on_separate_topics_share_a_step(folder, order):
    assert_is_the_run(read(folder(log="t,a,b,u\n" + lines("{t:.2f}0,{a},,\n" + order)), "a", "b,u"))


def test_messages_are_cut_where_time_restarts(folder):
    assert_is_the_run(read(folder(log=SPARSE + SPARSE)), count=2)
    assert_is_the_run(read(folder(log="time,name,value\n" + LONG + LONG)), count=2)


def test_a_command_that_is_sent_only_on_change_needs_a_period_and_is_held(folder):
    sent = [0, 2, 9, 10, 22, 39]
    path = folder(readings=READINGS, commands="t,u\n" + lines("{t},{u}", RUN[sent]))
    with pytest.raises(InputError, match=r"commands come at uneven times\. Give --period"):
        read(path)

    (episode,) = read(path, period=0.01)

    assert_allclose(values(episode), np.c_[RUN[:, 1:3], np.repeat(RUN[sent, 3], np.diff([*sent, 40]))])


@pytest.mark.parametrize("header", ["time,name,value", "last_changed,entity_id,state"])
def test_a_replay_keeps_the_readings_of_a_step_together(folder, caplog, header):
    rows = lines("09:00:{t:05.2f}0,a,{a}\n09:00:{t:05.2f}1,b,{b}")
    table = open_table(folder(log=f"{header}\n{rows}") / "log.csv", ["a", "b"])

    (segment,) = read_segments(table, [table.column("a"), table.column("b")], [], 0.01, None).episodes

    assert_allclose(segment.readings, RUN[:, 1:3])
    assert "resampled" not in caplog.text


def test_home_assistant_holds_each_state_until_it_changes_even_over_midnight(folder):
    stamps = [f"2025-02-28T23:59:{s}0Z" for s in range(6)] + [f"2025-03-01T00:00:{s}0Z" for s in range(6)]
    states = {
        "switch.heater": {0: "off", 3: "on", 11: "off"},
        "sensor.t": {0: 20, 1: 21, 2: "unavailable", 4: 22, 5: 23, 6: 24, 7: 25, 8: 26},
        "climate.room": {0: "heat"},
    }
    rows = [f"{name},{state},{stamps[step]}\n" for name in states for step, state in states[name].items()]

    (episode,) = read(
        folder(log="entity_id,state,last_changed\n" + "".join(rows)), "sensor.t", "switch.heater"
    )

    assert episode.period_s == 10
    assert_allclose(
        values(episode).T, [[20, 21, np.nan, np.nan, 22, 23, 24, 25, 26, 26, 26, 26], [0] * 3 + [1] * 8 + [0]]
    )


@pytest.mark.parametrize(("column", "first", "second"), [("host", "rig", "spare"), ("device_id", "1", "2")])
def test_two_devices_with_one_channel_name_are_never_mixed(folder, column, first, second):
    rows = "\n".join(f"{{t}},{first},{name},{cell}" for name, cell in NAMED) + f"\n{{t:.2f}}5,{second},a,9"
    path = folder(log=f"time,{column},name,value\n" + lines(rows))

    with pytest.raises(
        InputError, match=f'both {first} and {second} in "{column}". Choose one, as in "{first}.a"'
    ):
        read(path)
    assert_is_the_run(read(path, f"{first}.a,b"))


def test_a_topic_with_several_values_in_a_row_is_read_by_column(folder):
    path = folder(log="t,topic,x,y\n" + lines("{t},imu,{a},{b}\n{t},motor,{u},"))

    assert_is_the_run(read(path, "imu.x,imu.y", "motor.x"))


def test_files_are_joined_by_time_and_other_topics_are_ignored(folder):
    assert_is_the_run(read(folder(battery="t,volts\n0,12\n", commands=COMMANDS, readings=READINGS)))


def test_a_file_with_one_channel_goes_by_its_own_name(folder):
    assert_is_the_run(read(folder(**{name: "time,value\n" + lines("{t}," + cell) for name, cell in NAMED})))


def test_joined_files_are_refused_until_the_unit_of_their_time_is_given(folder):
    stamps = 112_000_037 + 10_000 * np.arange(40)
    rows = np.c_[stamps, RUN[:, 1:]]
    path = folder(
        r="timestamp,a,b\n" + lines("{t:.0f},{a},{b}", rows), c="timestamp,u\n" + lines("{t:.0f},{u}", rows)
    )

    with pytest.raises(InputError, match=r'rises by 10000 .* --time "timestamp \(us\)"'):
        read(path)
    assert_is_the_run(read(path, time="timestamp (us)"))


def test_each_flight_in_a_folder_is_joined_by_itself(folder):
    files = {
        f"log_{n}_{topic}_0": text for n in (9, 10) for topic, text in (("in", READINGS), ("out", COMMANDS))
    }

    assert_is_the_run(read(folder(**files)), count=2)


def test_a_column_that_two_topics_have_is_chosen_by_its_topic(folder):
    path = folder(log_gyro_0=READINGS, log_gyro_1="t,a,b\n" + lines("{t},7,8"), log_motors_0=COMMANDS)

    with pytest.raises(InputError, match=r'"a" is in both log_gyro_0 and log_gyro_1.*"log_gyro_0\.a"'):
        read(path)
    assert_is_the_run(read(path, "gyro_0.a,gyro_0.b"))


def test_sheets_are_joined_as_files_are(tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as workbook:
        for name, text in (("in", READINGS), ("out", COMMANDS)):
            pd.read_csv(io.StringIO(text)).to_excel(workbook, sheet_name=name, index=False)

    assert_is_the_run(read(tmp_path))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"r": READINGS, "c": "t,u\n" + lines("5{t},{u}")}, r"c\.csv: begins after .*r\.csv ends"),
        ({"r": READINGS, "c": "t (ms),u\n" + lines("{k}0,{u}")}, "no time column to join them by"),
        ({"r": READINGS, "c": "t,u\n" + lines("{t:.1f},{u}")}, "line 3 has the time of the one before"),
        ({"r": READINGS, "c": COMMANDS + COMMANDS}, '"t" does not increase at line 43'),
        (
            {"r": READINGS, "c": COMMANDS.replace("u", "uu")},
            'none of its logs has a column "u". Did you mean "uu"',
        ),
        ({"1": READINGS, "2": "t,a,b,u\n" + lines("{t},{a},{b},{u}")}, r'1\.csv: line 1 names no column "u"'),
        ({"log": "time,name,value\n" + LONG.replace("u", "uu")}, 'no rows named "u". Did you mean "uu"'),
        ({"log": "t;name;value\n0;a;1.234\n0;b;0,5\n0;u;1\n"}, '"1.234" is not a number with one meaning'),
        ({"log": "t,a,b,u\n" + lines("{t},{a},{b},") + lines("{t},,,{u}")}, "Sort its rows by time"),
        ({"log": "time,name,x,y\n" + LONG.replace("\n", ",1\n")}, "unclear which column holds the values"),
        (
            {"r": "t,a,b\n01/02/25 23:59:59,1,2\n02/02/25 00:00:01,1,2\n", "c": "t,u\n02/02/25 00:00:00,1\n"},
            "begin on different dates",
        ),
    ],
)
def test_topics_that_cannot_be_joined_are_refused(folder, files, message):
    with pytest.raises(InputError, match=message):
        read(folder(**files))
