"""Learning from records of a rig on which the incumbent kept computing while the policy drove."""

import shutil

import numpy as np
import pytest

import shred_edge
from shred_data.dataset import read_demonstrations
from shred_data.selection import DataSelection
from shred_edge.api.heater_demo import CONTROLS, write_logs
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.supervisor import TickInput
from shred_runtime.records.csv import CsvWriter
from shred_runtime.records.mcap import McapWriter
from shred_sim.plants.heater import Heater
from shred_sim.rollout import play
from shred_train.kept_data import read_kept
from shred_train.run_folder import Run
from testkit.factories.stateful import heater_bundle
from testkit.factories.supervisors import make_supervisor

SELECTION = DataSelection(Heater.sensors, tuple(CONTROLS))


def write_record(path, seed, drift=0.0, steps=240):
    """Shadow for 60 steps, and then the policy. `drift` adds to the incumbent's integrators from then on."""
    supervisor = make_supervisor(
        Bundle.load(heater_bundle()),
        {"min": 0, "max": 100},
        incumbents={name: {} for name in CONTROLS},
        shadow=True,
        **{name: {"hold": True} for name in ("SP1", "SP2")},
    )
    heater, ticks = Heater(), []

    def drive(state, reading):
        step = len(ticks)
        incumbent = (heater.expert(state) + drift * max(step - 60, 0)).clip(0, 100)
        request = {0: "shadow", 60: "handover"}.get(step, "")
        commands = dict(zip(CONTROLS, incumbent.tolist(), strict=True))
        ticks.append(
            supervisor.step(TickInput(5.0 * step, reading.tolist(), incumbent=commands, request=request))
        )
        return np.concatenate(list(ticks[-1].commands.values()))

    list(play(heater, np.array([seed, 0, 21.0]), drive, steps))
    with path.open("wb") as file:
        writer = CsvWriter(file, supervisor) if path.suffix == ".csv" else McapWriter(file, supervisor, 0)
        for step, tick in enumerate(ticks):
            writer.add(step, tick)
        writer.finish()
    return ticks


def kept_steps(run):
    return [len(episode.readings) for episode in read_kept(run, Run.load(run).model)]


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(heater_bundle().with_name("run"), tmp_path / "run")


@pytest.mark.parametrize("name", ["day.csv", "day.mcap"])
def test_the_incumbents_commands_are_the_labels_whoever_drove(tmp_path, caplog, name):
    ticks = write_record(tmp_path / name, 1, drift=0.1)

    (episode,) = read_demonstrations([tmp_path / name], SELECTION)

    assert episode.period_s == 5
    assert episode.readings.tolist() == [tick.used.tolist() for tick in ticks]
    assert episode.controls["Q1"].load().ravel().tolist() == [tick.input.incumbent["Q1"] for tick in ticks]
    assert episode.applied["Q1"].load().ravel() == pytest.approx(
        [tick.commands["Q1"].item() for tick in ticks]
    )
    assert "not an expert's" not in caplog.text


def test_a_record_whose_names_were_capitalised_is_not_taken_for_the_policys(tmp_path):
    ticks, path = write_record(tmp_path / "day.csv", 1, drift=0.1), tmp_path / "day.csv"
    header, rows = path.read_text().split("\n", 1)
    path.write_text(f"{header.upper()}\n{rows}")

    (episode,) = read_demonstrations([path], SELECTION)

    assert episode.controls["Q1"].load()[-1] == ticks[-1].input.incumbent["Q1"]


def test_each_round_keeps_all_that_came_before_though_its_files_are_gone(cli, run, tmp_path):
    write_logs(tmp_path / "logs")  # the run's own again, which must not count twice
    write_record(tmp_path / "day.mcap", 1)
    cli("train", tmp_path / "logs", tmp_path / "day.mcap", "--from", run, "--out", tmp_path / "second")
    write_record(tmp_path / "day.mcap", 2, steps=100)

    result = cli.json(
        "train", tmp_path / "day.mcap", "--from", tmp_path / "second", "--out", tmp_path / "second"
    )

    assert kept_steps(tmp_path / "second") == [240] * 6 + [100]
    assert result["episodes"] == {"train": 6, "validation": 1, "test": 0}
    assert result["settings"]["setpoints"] == {"T1": "SP1", "T2": "SP2"}


def test_an_incumbent_that_wound_up_does_not_spoil_the_policy(cli, run, tmp_path):
    write_record(tmp_path / "day.csv", 1, drift=1.0)

    printed = cli("train", tmp_path / "day.csv", "--from", run, "--out", tmp_path / "again")

    assert "the incumbent wound up" in printed.err
    assert 55 < kept_steps(tmp_path / "again")[-1] < 75
    shred_edge.export(tmp_path / "again", tmp_path / "again.shred")
    assert shred_edge.score(tmp_path / "again.shred", plant="heater")["cost_ratio"] < 1.02


def test_a_run_that_keeps_no_data_is_not_continued_from_records_alone(cli, run, tmp_path):
    (run / "episodes.npz").unlink()
    write_record(tmp_path / "day.csv", 1)

    message = cli.refusal("train", tmp_path / "day.csv", "--from", run, "--out", tmp_path / "again")

    assert "Name their files too" in message


def test_identify_and_compare_take_records_too(cli, tmp_path):
    records = [tmp_path / name for name in ("a.csv", "b.mcap", "c.mcap", "d.csv")]
    for seed, path in enumerate(records):
        write_record(path, seed)
    columns = ["--sensors", ",".join(Heater.sensors), "--controls", "Q1,Q2"]

    twin = cli.json("identify", *records, *columns, "--out", tmp_path / "heater.twin")
    compared = cli.json("compare", heater_bundle(), heater_bundle(), "--data", *records[:2])

    assert twin["trusted"]
    assert compared["bundles"][0]["errors"]["Q1"]["relative_l2"] < 0.1
