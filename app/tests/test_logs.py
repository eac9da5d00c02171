"""Users' logs through the commands: the tutorial runs, all commands read alike, and names stay text."""

import csv
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import shred_edge
from shred_edge.cli.options.data import channels
from testkit.factories.logs import SMALL, episode, trained, write_csv, write_logs
from testkit.reference_models.shred_c import flows

PAGE = (Path(__file__).parents[2] / "docs/reference/log-formats.md").read_text(encoding="utf-8")


@pytest.fixture(autouse=True)
def _in_an_empty_folder_without_drawing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("shred_edge.api.save_run.Report.write", lambda *_: None)


def test_the_tutorial_runs_as_written(cli):
    script, commands = re.findall(r"```\w+\n(.*?)```", PAGE, re.DOTALL)

    exec(script, {})
    outputs = [cli(*shlex.split(command)[1:]) for command in commands.splitlines()]

    assert "resampled to 0.1 s" in outputs[0].err
    assert cli.json("evaluate", "heater.shred", "run00.csv")["errors"]["power"]["relative_l2"] < 0.05
    assert len(Path("commands.csv").read_text().splitlines()) == 151


@pytest.mark.parametrize("name", ["log.csv", "log.xlsx", "log.parquet"])
def test_evaluate_and_replay_give_the_clean_files_result_for_a_fast_and_jittery_log(cli, name):
    bundle, rows = trained() / "policy.shred", episode(99).round(6)
    fast = pd.DataFrame(rows.repeat(2, axis=0)[:-1], columns=["Time (ms)", "A [V]", "B [V]", "U"])
    fast.iloc[1::2] += 5  # rows between the steps, which must play no part
    fast["Time (ms)"] = 10 * fast.index + np.random.default_rng(0).uniform(-2, 2, len(fast))
    {".csv": fast.to_csv, ".xlsx": fast.to_excel, ".parquet": fast.to_parquet}[Path(name).suffix](name)

    def results(log):
        stderr = cli("replay", bundle, log, "--precision", "float32", "--out", "out.csv").err
        return (
            stderr,
            cli.json("evaluate", bundle, log, "--precision", "float32"),
            Path("out.csv").read_text(),
        )

    clean, messy = results(write_csv(Path("clean.csv"), rows)), results(name)

    assert messy[1:] == clean[1:]
    assert ("resampled" in clean[0], "resampled to 0.02 s" in messy[0]) == (False, True)


def test_replay_treats_a_gap_as_lost_readings_and_refuses_a_second_episode(cli):
    bundle, rows = trained() / "policy.shred", episode(99)

    cli("replay", bundle, write_csv(Path("gap.csv"), np.delete(rows, [40, 41], axis=0)), "--out", "out.csv")

    replayed = pd.read_csv("out.csv")
    assert (len(replayed), list(replayed.index[replayed["a"].isna()])) == (120, [40, 41])
    twice = write_csv(Path("twice.csv"), np.vstack([rows, rows]))
    assert "another episode begins at line 122" in cli.refusal("replay", bundle, twice, "--out", "out.csv")


def test_the_authors_data_train_and_evaluate_with_random_sensors(cli):
    np.savez("flows.npz", **flows(6))
    options = "--period 0.1 --estimates velocity --epochs 1 --window 2"
    skip = "control=1,velocity=2,pressure=1,parameters=1"

    cli(
        "train",
        "flows.npz",
        "--sensors",
        "pressure[random 2],parameters",
        "--out",
        "run",
        "--skip",
        skip,
        *options.split(),
    )

    sensors = shred_edge.export("run", "policy.shred")["sensors"]
    assert re.fullmatch(r"(pressure\[\d+\] ){2}parameters\[0\] parameters\[1\]", " ".join(sensors))
    assert list(cli.json("evaluate", "policy.shred", "flows.npz")["errors"]) == [
        "control",
        "velocity",
        "forecast",
    ]


def test_a_comma_within_brackets_does_not_end_a_name():
    assert channels("a, p[3,17,40],q (m, rms),b") == ["a", "p[3,17,40]", "q (m, rms)", "b"]


def test_names_stay_text_in_a_record_which_reads_back(cli):
    sensors, control = ["<script>", "=1+1"], "@SUM(A1)"
    logs = write_logs(Path("logs"), header=",".join(["t", *sensors, control]))
    shred_edge.train(logs, "run", sensors=sensors, controls=[control], epochs=1, rounds=1, **SMALL)
    shred_edge.export("run", "policy.shred")
    replay = ("replay", "policy.shred", "--precision", "float32")

    cli(*replay, logs / "00.csv", "--out", "record.csv")
    again = cli.json(*replay, "record.csv", "--out", "again.csv")

    with Path("record.csv").open(newline="") as file:
        header = next(csv.reader(file))
    assert header[3:] == ["<script>", "<script>.used", "'=1+1", "'=1+1.used", "'@SUM(A1)"]
    assert again["differences"][control]["largest"] == 0
    assert_array_equal(pd.read_csv("again.csv")["'=1+1"], pd.read_csv(logs / "00.csv")["=1+1"])
    errors = cli.json("evaluate", "policy.shred", "record.csv", "--precision", "float32")["errors"]
    assert errors[control]["relative_l2"] < 1e-5
