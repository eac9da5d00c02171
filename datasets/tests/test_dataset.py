"""Episodes are found in files and folders, checked against each other, and split."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from shred_data.dataset import common_period, split
from shred_edge import InputError
from testkit.factories.logs import episode, read_channels, write_csv, write_logs

RNG = np.random.default_rng(0)
SENSORS, CONTROL, STATE = (RNG.normal(size=(4, 10, size)) for size in (2, 3, 20))


def csv_episodes(*paths):
    return read_channels(paths, ["a", "b"], ["u"])


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("order", ["C", "F"])
def test_one_file_may_hold_many_episodes_and_further_fields(tmp_path, save, order):
    state = np.asarray(STATE, order=order)
    save(
        tmp_path / "all.npz", sensors=SENSORS, control=CONTROL, state=state, mesh=np.ones((20, 2)), period=0.1
    )

    episodes = read_channels([tmp_path])

    assert (len(episodes), common_period(episodes), list(episodes[2].estimates)) == (4, 0.1, ["state"])
    assert_array_equal(episodes[2].readings, SENSORS[2])
    assert_array_equal(episodes[2].estimates["state"].load(), STATE[2])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"sensor": SENSORS, "control": CONTROL}, 'no array "sensors". Did you mean "sensor"'),
        ({"sensors": SENSORS, "control": CONTROL[:, 2:]}, r"ragged.*\(4, 10, 2\).*\(4, 8, 3\)"),
        ({"sensors": SENSORS, "control": CONTROL, "state": STATE[:, 1:]}, 'ragged: "state"'),
        ({"sensors": np.array([SENSORS[0], SENSORS[1, 1:]], object), "control": CONTROL}, "one file each"),
        ({"sensors": SENSORS[0, :, 0], "control": CONTROL[0]}, r"shaped \(time, channel\)"),
        ({"sensors": SENSORS, "control": CONTROL, "period": -1}, '"period" is not one positive number'),
        ({"sensors": SENSORS, "control": CONTROL, "about": '{"format": 2}'}, "newer shred-edge"),
    ],
)
def test_a_malformed_npz_is_refused_with_the_cause(tmp_path, arrays, message):
    np.savez(tmp_path / "bad.npz", **arrays)

    with pytest.raises(InputError, match=f"bad.npz: .*{message}"):
        read_channels([tmp_path])


def test_files_that_disagree_are_both_named(tmp_path):
    np.savez(tmp_path / "1.npz", sensors=SENSORS, control=CONTROL)
    np.savez(tmp_path / "2.npz", sensors=SENSORS, control=CONTROL[..., :2])

    with pytest.raises(InputError, match=r"2\.npz.*1\.npz.*control of 2.*control of 3"):
        read_channels([tmp_path])


@pytest.mark.parametrize(
    ("name", "unit"), [("t", 1), ("Time (ms)", 1e3), ("millis", 1e3), ("time [us]", 1e6)]
)
def test_the_period_comes_from_the_time_column(tmp_path, name, unit):
    path = write_csv(tmp_path / "log.csv", episode(0) * [unit, 1, 1, 1], f"{name},a,b,u")

    assert common_period(csv_episodes(path)) == 0.02


def test_a_sensor_named_like_time_is_not_taken_for_it(tmp_path):
    path = write_csv(tmp_path / "log.csv", episode(0)[:, 1:], "T,b,u")

    assert read_channels([path], ["T", "b"], ["u"])[0].period_s is None


def test_episodes_at_different_rates_are_refused(tmp_path):
    write_csv(write_logs(tmp_path, 3) / "slow.csv", episode(0) * [2, 1, 1, 1])

    with pytest.raises(InputError, match=r"slow.csv: has a period of 0.04 s, where others have 0.02"):
        common_period(csv_episodes(tmp_path))


@pytest.mark.parametrize(
    ("column", "message"), [(0, '7 has no number for "t"'), (3, '8 has no number for "u"')]
)
def test_a_hole_that_cannot_be_filled_is_refused_with_its_line(tmp_path, column, message):
    rows = episode(0)
    rows[5:7, column] = np.nan

    with pytest.raises(InputError, match=f"line {message}"):
        csv_episodes(write_csv(tmp_path / "log.csv", rows))


@pytest.mark.parametrize(
    ("count", "sizes"), [(1, (8, 1, 1)), (3, (2, 1, 0)), (12, (10, 1, 1)), (20, (16, 2, 2))]
)
def test_no_row_falls_on_two_sides_of_the_split(tmp_path, count, sizes):
    logs = write_logs(tmp_path, count)
    parts = vars(split(csv_episodes(logs, logs / "00.csv"), seed=0)).values()
    rows = [tuple(row) for part in parts for piece in part for row in piece.readings]

    assert tuple(map(len, parts)) == sizes
    assert len(set(rows)) == len(rows) == count * len(episode(0))


def test_the_command_before_stands_in_for_a_single_missed_one(tmp_path, caplog):
    rows = episode(0)
    rows[5, 3] = np.nan

    control = csv_episodes(write_csv(tmp_path / "log.csv", rows))[0].controls["u"].load()

    assert control[5] == control[4] != control[6]
    assert "first at line 7" in caplog.text


RECORD = [
    "step,time,mode,a,a.used,u",
    "0,0.0,waiting,,,0",
    "1,0.1,live,1,1,5",
    "2,0.2,blind,99,2,6",
    "3,0.3,safe,,,0",
]


def test_a_record_gives_the_readings_that_the_policy_used_and_none_of_its_safe_values(tmp_path):
    (tmp_path / "record.csv").write_text("\n".join(RECORD))
    (read,) = read_channels([tmp_path], ["a"], ["u"])
    assert_array_equal(np.hstack([read.readings, read.controls["u"].load()]), [[1, 5], [2, 6]])

    (tmp_path / "record.csv").write_text("\n".join([*RECORD, "4,0.4,live,3,3,7"]))
    with pytest.raises(InputError, match="from line 5 it holds safe values"):
        read_channels([tmp_path], ["a"], ["u"])


def test_logs_may_be_named_by_a_pattern_that_no_shell_has_expanded(tmp_path):
    episodes = read_channels([write_logs(tmp_path, 12) / "1*.csv"], ["a"], ["u"])

    assert [each.path.name for each in episodes] == ["10.csv", "11.csv"]
