"""Stored episodes outlive any edit that leaves a plant's behaviour alone, and no edit that changes it."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from shred_data.formats.npz import write_episode
from shred_edge import Planner, generate
from shred_sim.code_hash import code_hash
from shred_sim.plants import gyre
from shred_sim.plants.cylinder import flow as cylinder
from shred_sim.plants.pinball import plant as pinball
from shred_sim.registry import PLANTS, PRESETS, PlantSpec

RELEASED = Path(__file__).with_name("released")
# Never edit an entry. When a plant's numbers change, give it a new version in the registry, and a new entry.
FINGERPRINTS = {
    ("gyre", "b376937f16f3c30a"): [0.1, 50, 0.3, 0, 34.7171, 0.303343, 0.0690432, 3.59251, 2.29087],
    ("cylinder", "4c0f1916a3b9be34"): [0.1, 45, 0.3, 2, 97.2536, 11.5963, 1013.77, 186.206],
    ("pinball", "de1ebd5d468292a8"): [1.0, 50, 0.3, 2, 3.87052, 2.91945, 0.205328, 11.5044, 1.06294],
    ("pinball-fixed", "de1ebd5d468292a8"): [1.0, 50, 0.3, 2, 3.87052, 2.76192, 0.205328, 11.5044, 1.06294],
    ("heater", "v1"): [5.0, 240, 0.3, 0, 200, 69.9008, 21.8212],
}
SOURCE = """
class Mine(Plant):
    def step(self, x, u=None, *, gain=0.5):
        assert x < 9, f"{x!r:>{u}} is " "too large: {}"
        return {**x, "é": gain * u[1:]}

class Other(Mine):
    pass
"""


def fingerprint(plant):
    """Sum up two steps under the expert, in numbers that most changes to a plant would move."""
    state = plant.start(plant.scenario(np.random.default_rng(0)))
    plan = plant.plan(state, 2, None) if isinstance(plant, Planner) else [plant.expert(state)] * 2
    for command in plan:
        state = plant.step(state, command)
    arrays = [plan, plant.sense(state), plant.cost(state), *plant.fields(state).values()]
    settings = [plant.period_s, plant.steps, plant.disturbance, getattr(plant, "kicks", 0)]
    return [*settings, *(np.linalg.norm(array) for array in arrays)]


def modification_times(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("*.npz")}


@pytest.fixture
def hashed(tmp_path):
    return lambda source: code_hash(tmp_path / "mine.py", source.encode())


@pytest.mark.parametrize("name", PLANTS)
def test_a_built_in_plants_numbers_change_only_with_its_version(name):
    spec = PlantSpec(name, "quick")

    assert fingerprint(spec.build()) == pytest.approx(FINGERPRINTS[name, spec.version()], rel=1e-4)


def test_every_preset_has_the_mesh_that_its_plants_version_stands_for():
    """The finer presets are too slow to fingerprint. A change here needs a new version too."""
    assert [gyre.CELLS[preset] for preset in PRESETS] == [(32, 16), (64, 32), (100, 50)]
    assert [cylinder.MESHES[preset] for preset in PRESETS] == [
        (28, 0.6, 0.6),
        (56, 0.3, 0.35),
        (112, 0.0645, 0.1),
    ]
    assert [pinball.PRESETS[preset].edges for preset in PRESETS] == [
        (0.06,),
        (0.06, 0.04),
        (0.06, 0.03, 0.0128),
    ]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("(Plant):", '(Plant):  # a comment\n    """A docstring."""\n'),
        ("    pass", '    """A docstring in place of pass."""'),
        ("gain * u[1:]", "(\n gain*u[ 1: ]\n),"),
        ('is " "too large: {}"', 'is too large: {{}}"'),
        ('"é"', "u'é'"),
        ("0.5", "5e-1"),
        ("\n", "\r\n"),
    ],
)
def test_comments_docstrings_and_layout_leave_the_hash_alone(hashed, old, new):
    assert old in SOURCE
    assert hashed(SOURCE.replace(old, new)) == hashed(SOURCE)


@pytest.mark.parametrize(
    ("old", "new"),
    [("0.5", "0.25"), ("gain *", "gain /"), ("[1:]", "[:1]"), ("é", "e"), ("None", "0"), ("large", "big")],
)
def test_a_change_of_code_changes_the_hash(hashed, old, new):
    assert hashed(SOURCE.replace(old, new)) != hashed(SOURCE)


def test_the_hash_is_the_same_under_every_python_and_in_every_release(hashed):
    assert hashed(SOURCE) == "c0354477bcb65aa0"


def test_a_long_generated_equation_can_be_hashed(hashed):
    assert hashed("y = x" + " + x" * 1200) != hashed("y = x" + " + x" * 1201)


def test_a_users_folder_from_the_first_release_resumes_and_then_outlives_a_comment(tmp_path):
    def run(disturbed):
        command = [sys.executable, "-B", "-m", "shred_edge", "generate", "mine.py:Mine", "--out", "data"]
        options = ["--workers", "1", "--clean", "2", "--disturbed", str(disturbed)]
        return subprocess.run([*command, *options], cwd=tmp_path).returncode

    data = shutil.copytree(RELEASED / "episodes", tmp_path / "data")
    for name in "mine.py", "gains.py":
        (tmp_path / name).write_bytes((RELEASED / f"{name}.txt").read_text("utf-8").encode())
    released = modification_times(data)

    assert run(disturbed=2) == 0
    resumed = modification_times(data)
    assert (len(released), len(resumed)) == (3, 4)
    assert released.items() < resumed.items()

    (tmp_path / "gains.py").write_text("# Another comment.\nGAIN = 0.5\n")
    assert run(disturbed=2) == 0
    (tmp_path / "gains.py").write_text("GAIN = 0.25\n")
    assert run(disturbed=2) == 2
    assert modification_times(data) == resumed


@pytest.mark.parametrize("code", ["b376937f16f3c30a", "a177b4d63ddc4ae7"], ids=["LF", "CRLF"])
def test_a_built_in_plants_episode_from_the_first_release_is_not_solved_again(tmp_path, code):
    """A real episode takes megabytes, so this one has only the origin that the release wrote."""
    plant = {"name": "gyre", "preset": "quick"}
    origin = {"plant": plant, "code": code, "seed": 0, "family": "gyre 0 0", "disturbed": False}
    arrays = {"sensors": np.zeros((2, 1)), "control": np.zeros((2, 1))}
    write_episode(
        tmp_path / "episode-00000.npz", arrays, sensors=["x"], period_s=0.1, points={}, origin=origin
    )
    (tmp_path / "dataset.json").write_text("{}")

    assert generate("gyre", tmp_path, clean=1, disturbed=0, workers=1)["kept"] == 1
