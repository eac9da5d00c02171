"""Every format gives the same episode as a clean CSV file, and sensors can be places in a field."""

import re
import subprocess
import sys
from datetime import datetime, timedelta

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from shred_data.dataset import read_demonstrations
from shred_data.load import FORMATS, Format, open_table
from shred_data.selection import DataSelection
from shred_data.tables.typed_source import Column, TypedSource
from shred_edge import InputError
from testkit.factories.logs import episode, read_channels, write_csv
from testkit.reference_models.shred_c import SENSORS, flows, readings_of

ROWS = episode(0)
ROWS[7, 1] = np.nan
COLUMNS = dict(zip("tabu", ROWS.T, strict=True))
FRAME = pd.DataFrame(COLUMNS)
DATED = FRAME.drop(columns="t").set_index(pd.date_range("2024-03-01", periods=120, freq="20ms", tz="CET"))
FLOWS = flows(3)


def save_73(path, variables, group=""):
    """As MATLAB's -v7.3 lays a file out: HDF5 after a header of 512 bytes, with the axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file[group + name] = np.atleast_2d(values).T
            file[group + name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def lab_workbook(path):
    workbook = openpyxl.Workbook()
    workbook.active.append(["Notes on the run", 5])
    sheet, start = workbook.create_sheet("Data"), datetime(2024, 3, 1, 12)
    for row in (["Bench 2"], [], [None, "Time", "A", "B", "U"], [None, None, "V", "V", "N"]):
        sheet.append(row)
    for time, *values in ROWS.tolist():
        sheet.append([None, start + timedelta(seconds=time), *(None if v != v else v for v in values)])
    workbook.save(path)


WRITERS = {
    "savetxt.txt": lambda path: np.savetxt(path, ROWS, header="t a b u"),
    "pandas.csv": FRAME.to_csv,
    "dated.csv": DATED.to_csv,
    "german.csv": lambda path: FRAME.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "pandas.xlsx": FRAME.to_excel,
    "lab.xlsx": lab_workbook,
    "pandas.parquet": FRAME.to_parquet,
    "dated.parquet": DATED.to_parquet,
    "vectors.npz": lambda path: np.savez(path, **COLUMNS),
    "vectors.mat": lambda path: savemat(path, COLUMNS | {"note": "bench 2", "gain": 3}, do_compression=True),
    "struct.mat": lambda path: savemat(path, {"log": COLUMNS}, oned_as="column"),
    "vectors73.mat": lambda path: save_73(path, COLUMNS),
    "struct73.mat": lambda path: save_73(path, COLUMNS, "log/"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_file_gives_the_clean_episode(tmp_path, name):
    WRITERS[name](tmp_path / name)

    (read,), table = read_channels([tmp_path], ["a", "b"], ["u"]), open_table(tmp_path / name, ["b"])

    assert_allclose(np.hstack([read.readings, read.controls["u"].load()]), ROWS[:, 1:], rtol=1e-14)
    assert read.period_s == 0.02
    assert_allclose(table.read([table.column("b")])[0], ROWS[:, 2:3], rtol=1e-14)


@pytest.mark.parametrize("name", ["pandas.xlsx", "pandas.parquet", "vectors.mat", "vectors73.mat"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.6])
def test_a_file_that_is_cut_short_is_refused(tmp_path, name, kept):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])

    with pytest.raises(InputError, match=f"{name}: cannot be read as"):
        read_channels([path], ["a", "b"], ["u"])


def open_json(path, wanted):
    frame = pd.read_json(path, precise_float=True)
    return [TypedSource.table(path, [Column(name, len(frame), frame[name].to_numpy, "f") for name in frame])]


def test_a_new_format_needs_only_a_reader_and_a_line_in_the_table(tmp_path, monkeypatch):
    monkeypatch.setitem(FORMATS, ".json", Format("JSON", f"{__name__}:open_json"))
    FRAME.fillna(9.9e37).to_json(tmp_path / "log.json")

    (read,) = read_channels([tmp_path], ["a", "b"], ["u"])

    assert_allclose(read.readings, ROWS[:, 1:3], atol=1e-9)
    assert read.period_s == 0.02


def test_reading_csv_imports_no_library_that_a_board_lacks(tmp_path):
    script = (
        "import pathlib, sys, shred_data.dataset, shred_data.load;"
        "shred_data.load.open_table(pathlib.Path(sys.argv[1])); print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, write_csv(tmp_path / "log.csv", ROWS)]

    modules = set(subprocess.check_output(command, text=True).split())

    assert "shred_data.formats.csv" in modules
    assert not modules & {"h5py", "openpyxl", "pyarrow", "scipy", "torch"}


def test_each_sheet_of_a_workbook_is_an_episode_and_a_bad_cell_is_named(tmp_path):
    def write(second):
        with pd.ExcelWriter(tmp_path / "log.xlsx") as workbook:
            FRAME.to_excel(workbook, sheet_name="one")
            second.to_excel(workbook, sheet_name="two")

    write(FRAME[:50])
    assert [len(each.readings) for each in read_channels([tmp_path], ["a"], ["u"])] == [120, 50]
    write(FRAME.astype(object).replace({ROWS[3, 3]: "off"}))
    with pytest.raises(InputError, match='sheet "two": row 5, column "u": "off" is not a number'):
        read_channels([tmp_path], ["a"], ["u"])


def test_the_columns_of_a_bare_matrix_go_by_index(tmp_path):
    savemat(tmp_path / "log.mat", {"data": ROWS})
    selection = DataSelection(sensors=("data[1]", "data[2]"), controls=("data[3]",), time="data[0]")

    (read,) = read_demonstrations([tmp_path], selection)

    assert_array_equal(read.readings, ROWS[:, 1:3])
    assert read.period_s == 0.02


def test_arrays_beside_the_channels_are_not_taken_for_their_time(tmp_path):
    channels = {name: COLUMNS[name] for name in "abu"}
    np.savez(tmp_path / "mesh.npz", x=np.linspace(0, 1, 50), **channels)
    np.savez(tmp_path / "gain.npz", gain=np.ones((2, 50)), **channels)

    episodes = read_channels([tmp_path], ["a", "b"], ["u"])

    assert [(len(each.readings), each.period_s) for each in episodes] == [(120, None)] * 2


def test_logs_in_different_units_are_refused(tmp_path):
    write_csv(tmp_path / "1.csv", ROWS, "t,a (V),b,u")
    write_csv(tmp_path / "2.csv", ROWS, "t,a [mV],b,u")

    with pytest.raises(InputError, match=r'2\.csv: has "a" in mV, and .*1\.csv has it in V'):
        read_channels([tmp_path], ["a"], ["u"])


@pytest.mark.parametrize("name", ["all.npz", "all.mat", "all73.mat"])
def test_the_authors_sensors_are_places_in_their_fields(tmp_path, name):
    {"all.npz": lambda p, v: np.savez(p, **v), "all.mat": savemat, "all73.mat": save_73}[name](
        tmp_path / name, FLOWS
    )

    last = read_channels([tmp_path], SENSORS)[2]

    assert last.sensors == ("pressure[3]", "pressure[7]", "reference[10]")
    assert_array_equal(last.readings, readings_of(FLOWS)[2])
    assert_array_equal(last.controls["control"].load(), FLOWS["control"][2])
    assert_array_equal(last.estimates["velocity"].load(), FLOWS["velocity"][2, :-1])


def test_a_spin_up_before_the_control_begins_is_skipped(tmp_path):
    np.savez(tmp_path / "all.npz", velocity=FLOWS["velocity"], control=FLOWS["control"][:, 5:])
    with pytest.raises(InputError, match="--skip"):
        read_channels([tmp_path], ["velocity[4]"])

    first = read_demonstrations([tmp_path], DataSelection(sensors=("velocity[4]",), skip={"velocity": 5}))[0]

    assert_array_equal(first.readings, FLOWS["velocity"][0, 5:-1, 4:5])


def test_random_sensors_follow_the_seed_avoid_walls_and_are_the_same_in_every_file(tmp_path):
    for index in range(2):
        velocity = FLOWS["velocity"][index] * (np.arange(20) < 12 + 8 * index)
        np.savez(tmp_path / f"{index}.npz", velocity=velocity, control=FLOWS["control"][index])

    def picks(seed):
        first, second = read_demonstrations(
            [tmp_path], DataSelection(sensors=("velocity[1::2][random 3]",), seed=seed)
        )
        indices = [int(re.search(r"\d+", name)[0]) for name in first.sensors]
        assert_array_equal(second.readings, FLOWS["velocity"][1, :-1][:, indices])
        return indices

    assert picks(0) == picks(0) != picks(1)
    assert {index for seed in range(12) for index in picks(seed)} == {1, 3, 5, 7, 9, 11}


@pytest.mark.parametrize(
    ("sensors", "message"),
    [
        ([], r'no array "sensors".*pressure\[random 3\]'),
        (["pressure[12]"], "past the end. Count from 0 to 11"),
        (["pressure[1]", "presure[2]"], 'Did you mean "pressure"'),
        (["pressure[1,2]", "pressure[2]"], r'"pressure\[2\]" is among the sensors twice'),
        (["parameters[random 1]"], "only 0 values that change"),
    ],
)
def test_a_sensor_that_cannot_be_placed_is_refused(tmp_path, sensors, message):
    np.savez(tmp_path / "all.npz", **FLOWS)

    with pytest.raises(InputError, match=message):
        read_channels([tmp_path], sensors)
