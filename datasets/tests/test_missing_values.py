"""What a link takes for a missing reading is missing in every kind of log, and is never trained on."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from shred_bridge.codecs.text.value import read_cell
from shred_common.errors import InputError
from shred_common.missing import MISSING_WORDS
from shred_data.load import open_table
from testkit.factories.logs import episode, read_channels

OVERLOADS = ["9.9E37", "-9.9E37", "+9.91000000E+37", "9.9000003e+37"]  # the last has been a float32
MARKERS = [*sorted(MISSING_WORDS), "ovf", "ERR", "OL", "-nan", "+Inf", "", "-", "--", "---", *OVERLOADS]
NAN = math.nan

WRITERS = {
    "log.csv": lambda path, columns: pd.DataFrame(columns).to_csv(path),
    "log.xlsx": lambda path, columns: pd.DataFrame(columns).to_excel(path),
    "log.parquet": lambda path, columns: pd.DataFrame(columns).to_parquet(path),
    "log.mat": savemat,
    "log.npz": lambda path, columns: np.savez(path, **columns),
}


def read_text(tmp_path, text, *names):
    (tmp_path / "log.csv").write_text(text)
    table = open_table(tmp_path / "log.csv", names)
    return table.read([table.column(name) for name in names])[0]


@pytest.mark.parametrize("marker", MARKERS)
def test_links_and_logs_agree_on_each_marker(tmp_path, marker):
    logged = read_text(tmp_path, f"a,b\n1,{marker}\n{marker},4\n{marker},{marker}\n5,6\n", "a", "b")

    assert math.isnan(read_cell(marker).value)
    assert_array_equal(logged, [[1, NAN], [NAN, 4], [NAN, NAN], [5, 6]])


@pytest.mark.parametrize("text", ["9.8E37", "1E38", "9.9E36", "9.9E-37"])
def test_links_and_logs_agree_that_other_large_values_are_numbers(tmp_path, text):
    assert read_cell(text).value == read_text(tmp_path, f"a\n{text}\n", "a").item() == float(text)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", WRITERS)
def test_an_overload_is_a_missing_reading_in_every_format(tmp_path, name, dtype):
    rows = episode(0, steps=12).astype(dtype)
    rows[3:7, 1] = 9.9e37, -9.9e37, 9.91e37, np.inf
    WRITERS[name](tmp_path / name, dict(zip("tabu", rows.T, strict=True)))

    (read,) = read_channels([tmp_path], ["a", "b"], ["u"])

    assert np.argwhere(np.isnan(read.readings)).tolist() == [[3, 0], [4, 0], [5, 0], [6, 0]]


@pytest.mark.parametrize("name", ["log.xlsx", "log.parquet"])
def test_a_word_is_a_missing_reading_in_a_column_of_text(tmp_path, name):
    WRITERS[name](tmp_path / name, {"a": ["1", "ovf", "ERR", "---", "9.9E37", "2"], "u": np.arange(6.0)})

    (read,) = read_channels([tmp_path], ["a"], ["u"])

    assert_array_equal(read.readings[:, 0], [1, NAN, NAN, NAN, NAN, 2])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["log.mat", "log.npz"])
def test_in_arrays_an_overloaded_reading_is_missing_and_an_overloaded_command_is_refused(
    tmp_path, name, dtype
):
    sensors, control = np.ones((2, 2, 5, 3), dtype)
    sensors[0, 2, 1] = control[1, 4, 0] = 9.9e37
    WRITERS[name](tmp_path / name, {"sensors": sensors, "control": control})

    first, second = read_channels([tmp_path])

    assert np.argwhere(np.isnan(first.readings)).tolist() == [[2, 1]]
    with pytest.raises(InputError, match=r"not finite at episode 1, step 4.*overload"):
        second.controls["control"].load()


def test_an_overloaded_command_in_a_log_is_not_trained_on(tmp_path):
    (tmp_path / "log.csv").write_text("a,u\n1,5\n2,9.9E37\n3,7\n")

    (read,) = read_channels([tmp_path], ["a"], ["u"])

    assert_array_equal(read.controls["u"].load()[:, 0], [5, 5, 7])


@pytest.mark.parametrize(
    ("text", "names", "expected"),
    [
        ("error\n1\n2\n", ["error"], [[1], [2]]),
        ("error,fail\n1,ERR\nerror,fail\n2,3\n", ["error", "fail"], [[1, NAN], [2, 3]]),
        ("a,b\n---,---\n1,2\n", ["a", "b"], [[1, 2]]),
        ("a,b\n-------\n1,2\n-------\n", ["a", "b"], [[1, 2]]),
        ("a,b\n1,2\nEnd of log\n---,---\n", ["a", "b"], [[1, 2]]),
        ("a,b\nERR,ERR\n1,2\n", ["a", "b"], [[NAN, NAN], [1, 2]]),
        ("1,ERR\n3,4\n", ["1", "2"], [[1, NAN], [3, 4]]),
        ("note,a\nx,1\nx,ERR\nx,2\n", ["a"], [[1], [NAN], [2]]),
    ],
)
def test_a_marker_is_told_from_a_column_name_and_from_an_underline(tmp_path, text, names, expected):
    assert_array_equal(read_text(tmp_path, text, *names), expected)


def test_a_reading_too_large_for_the_networks_is_missing_as_it_is_on_a_link(tmp_path):
    (tmp_path / "log.csv").write_text("a,u\n1,5\n1e39,6\n-1e308,7\n3e38,8\n")

    [episode] = read_channels([tmp_path / "log.csv"], ["a"], ["u"])

    assert_array_equal(episode.readings[:, 0], [1, np.nan, np.nan, 3e38])
