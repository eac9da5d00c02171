"""The double gyre: its reference flow, its expert, and the episodes generated from it."""

import numpy as np
import pytest
from numpy import cos, pi, sin
from numpy.testing import assert_allclose, assert_array_equal

from shred_data.load import read_file
from shred_edge import generate
from shred_sim import rollout
from shred_sim.expert_policy import ExpertPolicy
from shred_sim.plants.gyre import Reference
from shred_sim.registry import PURPOSES, EpisodeSeed, PlantSpec

QUICK = PlantSpec("gyre", "quick")
SCENARIO, POINTS = np.array([0.4, 5.0]), np.random.default_rng(0).uniform(0, (2, 1), (20, 2))


def test_the_reference_is_the_papers_formula():
    (x, y), a = POINTS.T, 0.4 * sin(5.0 * 0.7)
    f, df = a * x**2 + (1 - 2 * a) * x, 2 * a * x + 1 - 2 * a
    expected = np.column_stack(
        [-pi * 0.1 * sin(pi * f) * cos(pi * y), pi * 0.1 * cos(pi * f) * sin(pi * y) * df]
    )

    assert_allclose(Reference(POINTS, SCENARIO, 0.7).velocity(), expected, atol=1e-14)


def test_the_references_derivatives_match_finite_differences():
    h, v = 1e-4, np.random.default_rng(1).normal(size=POINTS.shape)

    def at(shift):
        return Reference(POINTS + shift, SCENARIO, 0.7).velocity()

    around = sum(at(h * np.array(way)) for way in ((1, 0), (-1, 0), (0, 1), (0, -1)))
    assert_allclose(Reference(POINTS, SCENARIO, 0.7).laplacian(), (around - 4 * at(0)) / h**2, atol=1e-4)
    assert_allclose(Reference(POINTS, SCENARIO, 0.7).along(v), (at(h * v) - at(-h * v)) / (2 * h), atol=1e-5)


def test_the_paper_preset_has_the_papers_unknowns():
    solver = PlantSpec("gyre", "paper").build().solver

    assert (solver.velocity_basis.N, solver.pressure_basis.N) == (40_602, 5_151)


def test_the_expert_closes_in_at_least_as_fast_as_its_theory_says():
    """The error w obeys d‖w‖²/dt ≤ −2‖w‖², until the free boundary's small mismatch is all that is left."""
    plant = QUICK.build()
    costs = rollout.score(plant, SCENARIO, ExpertPolicy(plant)).costs

    assert (costs[:15] < plant.cost(plant.start(SCENARIO)) * np.exp(-0.2 * np.arange(1, 16))).all()
    assert costs[-1] < 0.02 * rollout.score(plant, SCENARIO, rollout.idle(plant)).costs[-1]


def test_a_diverged_episode_ends_early_and_costs_more_than_any_other():
    plant = QUICK.build()
    wild = 1e3 * np.random.default_rng(0).normal(size=plant.control_size)

    assert rollout.score(plant, SCENARIO, lambda *_: wild).costs[-1] == rollout.DIVERGED


def test_no_two_purposes_share_a_scenario_whatever_their_seeds():
    seeds = [
        EpisodeSeed(purpose, seed, index) for purpose in PURPOSES for seed in range(6) for index in range(6)
    ]

    assert len({tuple(QUICK.build().scenario(each.rng("scenario"))) for each in seeds}) == len(seeds)


@pytest.fixture(scope="module")
def episodes(tmp_path_factory):
    generate("gyre", folder := tmp_path_factory.mktemp("data"), clean=2, disturbed=2, seed=0)
    return [read_file(path)[0] for path in sorted(folder.glob("*.npz"))]


def test_a_disturbed_episode_leaves_the_experts_path_but_keeps_the_experts_labels(episodes):
    plant = QUICK.build()
    assert [episode.origin["disturbed"] for episode in episodes] == [False, False, True, True]
    for episode in episodes:
        control, state, parameters = (
            episode.fields[name].load() for name in ("control", "state", "parameters")
        )
        undisturbed = list(rollout.play(plant, parameters[0], ExpertPolicy(plant), steps=11))[10].state
        reached = type(undisturbed)(parameters[0], undisturbed.time_s, state[10], undisturbed.pressure)

        assert (np.abs(state[10] - undisturbed.velocity).max() > 1e-4) == episode.origin["disturbed"]
        assert_allclose(control[10], plant.expert(reached), atol=1e-5)


def test_the_same_seed_gives_the_same_episodes(episodes, tmp_path):
    generate("gyre", tmp_path, clean=2, disturbed=1, seed=0)

    assert_array_equal(read_file(tmp_path / "episode-00002.npz")[0].readings, episodes[2].readings)
