"""An absurd size or path is refused in a sentence, before the work begins."""

import subprocess
import sys

import pytest
import torch

import shred_edge
from shred_edge.cli.system_errors import explained_system_errors
from testkit.factories import toy_plants
from testkit.factories.logs import episode, write_csv
from testkit.factories.supervisors import calibrated_bundle

CHANNELS = "--sensors", "a,b", "--controls", "u"
UNDER_3_GB = """
import resource, sys
from pathlib import Path
resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
from shred_common.errors import InputError
from shred_data.dataset import read_demonstrations
from shred_train.settings import Settings
from shred_train.size_check import check_size
for changes in {}, {"window": 2000}, {"window": 10_000}, {"hidden": 4096}:
    settings = Settings(("a", "b"), ("u",), **changes)
    try:
        print(check_size(read_demonstrations([Path(sys.argv[1])], settings), settings))
    except InputError as error:
        print(error)
print("torch" in sys.modules)
"""


def test_a_window_far_longer_than_any_episode_is_refused(cli, tmp_path):
    log = write_csv(tmp_path / "log.csv", episode(0, 300))

    said = cli.refusal("train", log, *CHANNELS, "--window", 10_000, "--out", tmp_path / "run")

    assert "10,000 steps, and the longest episode has only 300" in said
    assert list(tmp_path.iterdir()) == [log]


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
def test_a_job_that_cannot_fit_in_memory_is_refused_without_torch(tmp_path):
    log = write_csv(tmp_path / "log.csv", episode(0, 10_000))

    said = subprocess.check_output([sys.executable, "-c", UNDER_3_GB, log], text=True).splitlines()

    assert said[:2] == ["None", "None"]
    assert "may use 3.2 GB here. Give a shorter --window" in said[2]
    assert "Make `hidden`" in said[3]
    assert said[4] == "False"


@pytest.mark.parametrize("allocate", [bytearray, torch.empty])
def test_running_out_of_memory_all_the_same_is_explained(allocate):
    with pytest.raises(shred_edge.ShredError, match="ran out of memory"), explained_system_errors():
        allocate(1 << 60)


@pytest.mark.parametrize("option", ["--clean", "--disturbed", "--workers"])
def test_generate_refuses_absurd_counts(cli, tmp_path, option):
    plant = f"{toy_plants.__file__}:Integrator"

    assert "are too many" in cli.refusal("generate", plant, option, 10**12, "--out", tmp_path / "data")


@pytest.mark.parametrize("option", ["episodes", "steps"])
def test_score_refuses_absurd_counts(tmp_path, option):
    calibrated_bundle().write(tmp_path / "policy.shred")

    with pytest.raises(shred_edge.InputError, match=f"{option} are too many"):
        shred_edge.score(tmp_path / "policy.shred", **{option: 10**12})


def test_a_path_that_cannot_be_used_is_named(cli, tmp_path):
    log = write_csv(tmp_path / "log.csv", episode(0))

    assert "File name too long" in cli.refusal("train", log, *CHANNELS, "--out", tmp_path / ("x" * 300))
    (loop := tmp_path / "loop").symlink_to(loop)
    assert str(loop) in cli.refusal("train", loop, *CHANNELS, "--out", tmp_path / "run")
    assert "no user's home" in cli.refusal("generate", "~.plants/mine.py:Mine", "--out", tmp_path / "data")
