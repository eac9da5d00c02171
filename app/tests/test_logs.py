"""Users' logs through the commands: a messy one trains, all commands read alike, and names stay text."""

import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import shred_edge
from shred_edge.cli.options.data import channels
from testkit.factories.logs import SMALL, episode, trained, write_csv, write_logs
from testkit.reference_models.shred_c import flows


@pytest.fixture(autouse=True)
def _in_an_empty_folder_without_drawing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("shred_edge.api.save_run.Report.write", lambda *_: None)


def write_heater_logs():
    """Twelve logs of a PD controller, as a German Excel saves them. The first stays out of `logs/`."""
    rng = np.random.default_rng(0)
    Path("logs").mkdir()
    for run in range(12):
        lines = [f"Heater bench, run {run}", "Time;Target;Temperature;Power", "ms;°C;°C;W"]
        target, temperature, flux = rng.uniform(30, 50), rng.uniform(18, 25), 0.0
        before = temperature
        for step in range(150):
            power = 0.5 * (target - 20) + 1.5 * (target - temperature) - 4 * (temperature - before)
            stamp = 100 * step + rng.integers(-8, 9)
            lines.append(f"{stamp};{target:.2f};{temperature:.3f};{power:.3f}".replace(".", ","))
            flux += 0.3 * (power + rng.normal(0, 2) - flux)  # noise on the heater, and not in the log
            before, temperature = temperature, temperature + 0.04 * (flux - 0.5 * (temperature - 20))
        Path("logs" if run else ".", f"run{run:02}.csv").write_text("\n".join(lines), encoding="cp1252")


def test_jittery_logs_from_a_german_excel_train_a_policy(cli):
    write_heater_logs()
    commands = [
        "train logs --sensors target,temperature --controls power --window 4 --epochs 60 --out run",
        "export run --out heater.shred",
        "replay heater.shred run00.csv --out commands.csv",
    ]

    outputs = [cli(*command.split()) for command in commands]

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
    assert header[3:] == ["<script>", "<script>.used", "'=1+1", "'=1+1.used", "'@SUM(A1)", "'@SUM(A1).link"]
    assert again["differences"][control]["largest"] == 0
    assert_array_equal(pd.read_csv("again.csv")["'=1+1"], pd.read_csv(logs / "00.csv")["=1+1"])
    errors = cli.json("evaluate", "policy.shred", "record.csv", "--precision", "float32")["errors"]
    assert errors[control]["relative_l2"] < 1e-5
