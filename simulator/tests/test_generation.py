"""`generate` makes the same episodes on any workers, and resumes without losing any."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from shred_data.dataset import read_demonstrations, split
from shred_edge import ShredError, generate
from testkit.factories import toy_plants
from testkit.infrastructure.devices import until
from testkit.processes import Running

TOYS = toy_plants.__file__


def contents(folder):
    return {
        episode.path.name: (episode.readings.tolist(), episode.controls["control"].load().tolist())
        for episode in read_demonstrations([folder])
    }


def modification_times(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("*.npz")}


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    """The folder, and each solve's horizon and guess."""
    folder = tmp_path_factory.mktemp("planned")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TOY_LOG", str(folder / "log"))
        generate(f"{TOYS}:Stalling", folder / "data", workers=1)
    return folder / "data", [line.split() for line in (folder / "log").read_text().splitlines()]


def test_a_planner_solves_once_in_a_clean_episode_and_once_more_for_each_kick(planned):
    _, solves = planned

    assert len(solves) == 20 + 6 * (1 + 3)
    assert [guess == "cold" for _, guess in solves] == [True] * 4 + [False] * 40


def test_a_guess_is_the_plan_of_the_nearest_scenario(planned):
    folder, solves = planned
    starts = np.array(
        [e.readings[0, 0] for e in read_demonstrations([folder]) if "mirrored" not in e.path.name]
    )

    for index, among in (4, 4), (15, 4), (16, 16), (19, 16):
        nearest = starts[abs(starts[:among] - starts[index]).argmin()]
        assert float(solves[index][1]) == pytest.approx(-nearest / 2, abs=2e-4)


def test_every_label_of_a_kicked_episode_is_the_best_command_for_the_state_reached(planned):
    for episode in read_demonstrations([planned[0]]):
        x, u = episode.readings, episode.controls["control"].load()

        assert_allclose(u, -x / 2, atol=2e-4)
        assert (abs(x[1:] - x[:-1] - u[:-1]) > 1e-6).sum() == 3 * episode.origin["disturbed"]


def test_a_mirror_image_stays_on_its_episodes_side_of_the_split(planned):
    episodes = read_demonstrations([planned[0]])
    assert len(episodes) == 2 * 26

    for part in vars(split(episodes, seed=0)).values():
        starts = sorted(episode.readings[0, 0] for episode in part)
        assert starts == [-start for start in reversed(starts)] != []


def test_a_killed_run_resumes_to_the_same_episodes(planned, tmp_path, monkeypatch):
    monkeypatch.setenv("TOY_TROUBLE", str(tmp_path / "stalled"))
    with Running("generate", f"{TOYS}:Stalling", "--workers", 1, "--out", tmp_path / "data"):
        until((tmp_path / "stalled").is_symlink)
    before = modification_times(tmp_path / "data")

    result = generate(f"{TOYS}:Stalling", tmp_path / "data", workers=2)

    assert (result["kept"], len(before)) == (4, 8)
    assert before.items() < modification_times(tmp_path / "data").items()
    assert contents(tmp_path / "data") == contents(planned[0])


def test_a_failed_solve_is_reported_and_loses_no_other(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("TOY_TROUBLE", str(trouble := tmp_path / "trouble"))
    command = "generate", f"{TOYS}:Flaky", "--workers", 1, "--clean", 10, "--disturbed", 0, "--out"
    cli(*command, tmp_path / "whole")
    succeeding = {name: each for name, each in contents(tmp_path / "whole").items() if each[0][0][0] <= 0.3}
    trouble.touch()

    said = cli(*command, tmp_path / "data", status=1).err

    assert 0 < len(succeeding) < 10
    assert contents(tmp_path / "data") == succeeding
    assert said.count("ZeroDivisionError: no luck") == 10 - len(succeeding)
    assert "toy_plants.py, line" in said
    trouble.unlink()
    assert cli.json(*command, tmp_path / "data")["kept"] == len(succeeding)
    assert contents(tmp_path / "data") == contents(tmp_path / "whole")


def test_changed_code_is_noticed_and_a_broken_plant_costs_no_episode(tmp_path):
    def run(gain, *flags):
        (tmp_path / "gains.py").write_text(f"GAIN = {gain}\n")
        command = [sys.executable, "-B", "-m", "shred_edge", "generate", "mine.py:Mine", "--workers", "1"]
        status = subprocess.run([*command, "--out", "data", *flags], cwd=tmp_path).returncode
        (readings, controls), *_ = contents(tmp_path / "data").values()
        return status, round(-controls[0][0] / readings[0][0], 3), len(modification_times(tmp_path / "data"))

    mine = "from gains import GAIN\nclass Mine(Integrator):\n    def expert(self, x): return -GAIN * x\n"
    (tmp_path / "mine.py").write_text(Path(TOYS).read_text(encoding="utf-8") + mine, encoding="utf-8")

    assert run("0.5") == (0, 0.5, 12)
    assert run("0.25") == (2, 0.5, 12)
    assert run("float('nan')", "--fresh") == (1, 0.5, 12)
    assert run("0.25", "--fresh", "--disturbed", "2") == (0, 0.25, 8)


@pytest.mark.parametrize("option", [{"seed": 1}, {"preset": "lab"}])
def test_another_jobs_episodes_are_not_replaced_by_mistake(tmp_path, option):
    generate(f"{TOYS}:Integrator", tmp_path, workers=1)
    before = modification_times(tmp_path)

    with pytest.raises(ShredError, match=r"12 episodes of another .*--fresh"):
        generate(f"{TOYS}:Integrator", tmp_path, workers=1, **option)

    assert modification_times(tmp_path) == before


def test_fresh_makes_every_episode_anew(tmp_path):
    kept = [generate(f"{TOYS}:Integrator", tmp_path, workers=1, fresh=fresh)["kept"] for fresh in (0, 0, 1)]

    assert kept == [0, 12, 0]


def test_a_cluster_gives_the_same_episodes_though_a_worker_is_killed(planned, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed", reason='needs: pip install "dask[distributed]"')
    monkeypatch.setenv("TOY_TROUBLE", str(stalled := tmp_path / "stalled"))
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}

    with (
        ThreadPoolExecutor() as background,
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
    ):
        address = cluster.scheduler_address
        job = background.submit(generate, f"{TOYS}:Stalling", tmp_path / "data", scheduler=address)
        until(lambda: stalled.is_symlink() or (job.done() and job.result()))
        os.kill(int(str(stalled.readlink())), signal.SIGKILL)
        job.result()

    assert contents(tmp_path / "data") == contents(planned[0])


def test_an_address_that_is_no_scheduler_is_refused_before_anything_is_written(tmp_path):
    with pytest.raises(ShredError, match="no Dask scheduler answers"):
        generate(f"{TOYS}:Integrator", tmp_path / "data", scheduler="pigeon://127.0.0.1:1")

    assert not (tmp_path / "data").exists()
