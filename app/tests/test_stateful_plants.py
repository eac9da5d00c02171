"""An expert's memory starts afresh in every episode, wherever a user's file keeps it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import shred_edge
from shred_edge.closed_loop.baselines import baselines
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_sim.registry import EpisodeSeed, PlantSpec

LEAD = "import numpy as np\nfrom testkit.factories.toy_plants import Integrator\n"
# Each is the law u = −x / 2 − Σx / 10.
EXPERTS = {
    "on self": """
class Mine(Integrator):
    def __init__(self): self.total = 0
    def expert(self, x):
        self.total = self.total + x
        return -x / 2 - self.total / 10
""",
    "on the class, with one array for its answers": """
class Mine(Integrator):
    total, answer = np.zeros(1), np.zeros(1)
    def expert(self, x):
        self.total += x
        self.answer[:] = -x / 2 - self.total / 10
        return self.answer
""",
    "on an instance": """
class Unnamed(Integrator):
    total = 0
    def expert(self, x):
        self.total = self.total + x
        return -x / 2 - self.total / 10
Mine = Unnamed()
""",
    "in a neighbour": """
from pi_memory import seen
class Mine(Integrator):
    def expert(self, x):
        seen.append(x)
        return -x / 2 - sum(seen) / 10
""",
}


def write_plant(folder, code):
    (folder / "pi_memory.py").write_text("seen = []")
    (folder / "mine.py").write_text(LEAD + code)
    return f"{folder / 'mine.py'}:Mine"


@pytest.mark.parametrize("code", EXPERTS.values(), ids=EXPERTS)
def test_labels_hold_nothing_from_other_episodes(tmp_path, code):
    shred_edge.generate(write_plant(tmp_path, code), tmp_path / "data", clean=3, disturbed=2, workers=1)

    episodes = [dict(np.load(path)) for path in (tmp_path / "data").glob("*.npz")]
    assert len(episodes) == 5
    for episode in episodes:
        x = episode["sensors"]
        assert_allclose(episode["control"], -x / 2 - x.cumsum(axis=0) / 10, atol=1e-6)


def test_the_experts_cost_is_the_same_each_time(tmp_path):
    spec = PlantSpec.named(write_plant(tmp_path, EXPERTS["on self"]), "quick")
    episode = EpisodeSpec(spec, EpisodeSeed("test", 0, 0))
    x, total, cost = episode.scenario()[0], 0, 0
    for _ in range(12):
        total += x
        x -= x / 2 + total / 10
        cost += 0.1 * x**2

    assert [baselines(episode)[0].cost for _ in range(2)] == pytest.approx([cost, cost])


def test_a_plant_that_says_it_is_reusable_is_built_once(tmp_path):
    code = "with open(__file__ + '.runs', 'a') as runs: runs.write('.')\n"
    code += "class Mine(Integrator): reusable = True"

    shred_edge.generate(write_plant(tmp_path, code), tmp_path / "data", clean=3, disturbed=0, workers=1)

    assert (tmp_path / "mine.py.runs").read_text() == "."


def test_a_field_that_shows_the_experts_memory_is_recorded_at_its_step(tmp_path):
    code = EXPERTS["on self"] + "    def fields(self, x): return {'total': self.total + 0 * x}"

    shred_edge.generate(write_plant(tmp_path, code), tmp_path / "data", clean=3, disturbed=0, workers=1)

    episodes = [dict(np.load(path)) for path in (tmp_path / "data").glob("*.npz")]
    assert len(episodes) == 3
    for episode in episodes:
        assert_allclose(episode["total"], episode["sensors"].cumsum(axis=0), atol=1e-6)
