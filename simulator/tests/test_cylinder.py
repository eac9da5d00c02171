"""The cylinder wake: its boundaries, its adjoint gradient, and the plans of its expert."""

import numpy as np
import pytest

from shred_common.errors import ShredError
from shred_sim import rollout
from shred_sim.plants.cylinder import expert
from shred_sim.plants.cylinder.expert import Problem
from shred_sim.plants.cylinder.flow import Channel
from shred_sim.registry import PlantSpec
from testkit.gradient_check import taylor_orders

STEPS = 10
ANGLE = 0.39


@pytest.fixture(scope="module")
def plant():
    return PlantSpec("cylinder", "quick").build()


@pytest.fixture(scope="module")
def plan(plant):
    return plant.plan(plant.start([ANGLE]), STEPS, None)


def problem(plant, angle=ANGLE, **more):
    return Problem(plant.channel, angle, plant.start([angle]).velocity, **more)


def follow(plant, angle, controls):
    commands = iter(controls)
    return rollout.score(plant, [angle], lambda *_: next(commands), len(controls))


def noise(*shape):
    return np.random.default_rng(0).normal(size=(*shape, 54))


def test_a_subclass_written_as_the_first_releases_manual_said_still_plans(plant, tmp_path):
    (tmp_path / "wake.py").write_text(
        "from shred_sim.cylinder.plant import CylinderWake\nclass Pulsed(CylinderWake):\n    steadiness = 0\n"
    )
    pulsed = PlantSpec.named(f"{tmp_path / 'wake.py'}:Pulsed", "quick").build()
    guess = np.zeros((2, 54))

    plan = pulsed.plan(plant.start([ANGLE]), 2, guess)

    assert plan == pytest.approx(problem(plant, steadiness=0).solve(guess).point)


@pytest.mark.parametrize(("preset", "steps"), [("quick", 12), ("lab", 3)])
def test_the_adjoint_gradient_passes_a_taylor_test(preset, steps):
    objective = problem(PlantSpec("cylinder", preset).build(), angle=0.9).objective
    controls, direction = noise(2, steps)

    assert taylor_orders(objective, 5 + controls, 1e-3 * direction) == pytest.approx(2, abs=0.02)


def test_the_gradient_is_the_same_where_factors_are_not_kept(plant, monkeypatch):
    objective = problem(plant).objective
    _, kept = objective(noise(4))
    monkeypatch.setattr(expert, "MAX_STORED_ENTRIES", 0)

    assert objective(noise(4))[1] == pytest.approx(kept, rel=1e-12)


def test_the_expert_minimises_the_cost_that_is_scored_and_a_penalty_on_change(plant):
    controls = noise(5)
    change = 0.1 * expert.STEADINESS / 2 * sum(map(plant.effort, np.diff(controls, axis=0)))

    cost = follow(plant, ANGLE, controls).cost

    assert problem(plant, steadiness=0).objective(controls)[0] == pytest.approx(cost)
    assert problem(plant).objective(controls)[0] == pytest.approx(cost + change)


def test_the_plan_is_stationary_and_cuts_dissipation_and_drag(plant, plan):
    objective = problem(plant).objective
    controlled, idle = (follow(plant, ANGLE, controls) for controls in (plan, 0 * plan))

    assert np.linalg.norm(objective(plan)[1]) < 0.01 * np.linalg.norm(objective(0 * plan)[1])
    assert controlled.measures["dissipation"] < 0.4 * idle.measures["dissipation"]
    assert controlled.measures["drag"] < 0.5 * idle.measures["drag"]


def test_a_neighbours_plan_leads_to_the_same_answer_in_fewer_solves(plant, plan):
    neighbour = problem(plant, ANGLE + 0.05)
    warm, cold = neighbour.solve(plan), neighbour.solve(0 * plan)

    assert warm.evaluations < 0.7 * cold.evaluations
    assert np.linalg.norm(warm.point - cold.point) < 0.005 * np.linalg.norm(cold.point)


def test_a_coarser_mesh_starts_the_solve_near_its_answer(monkeypatch):
    lab, solves, solve = PlantSpec("cylinder", "lab").build(), [], Problem.solve

    def watched(self, guess, *more):
        solves.append((self, guess, solve(self, guess, *more)))
        return solves[-1][-1]

    monkeypatch.setattr(Problem, "solve", watched)
    lab.plan(lab.start([ANGLE]), 3, None)

    (coarse, _, _), (fine, guess, best) = solves[-2:]
    assert len(coarse.velocity) < len(fine.velocity) / 3
    assert fine.objective(guess)[0] - best.cost < 0.05 * (fine.objective(0 * guess)[0] - best.cost)


def test_a_mirrored_episode_equals_a_solved_one(plant, plan):
    state, other = plant.start([ANGLE]), plant.start([-ANGLE])

    for control, solved in zip(plan, plant.plan(other, STEPS, None), strict=True):
        image, command = plant.mirror(state, control)
        assert command == pytest.approx(solved, abs=1e-6)
        assert image.velocity == pytest.approx(other.velocity, abs=1e-6)
        assert plant.sense(image) == pytest.approx(plant.sense(other), abs=1e-6)
        assert plant.cost(image) == pytest.approx(plant.cost(other))
        assert plant.measures(image) == pytest.approx(plant.measures(other))
        assert plant.sense(image) != pytest.approx(plant.sense(state), abs=0.1)
        state, other = plant.step(state, control), plant.step(other, solved)


def test_the_boundaries_are_the_papers(plant):
    (command,) = noise(1)
    velocity = plant.step(plant.start([ANGLE]), command).velocity.reshape(-1, 2)
    places, rim = plant.points()["state"], plant.channel.flow.nodes_on("hole_0")
    x, y = places.T
    at_actuators = np.linalg.norm(places - plant.points()["control"][:, None], axis=2).argmin(axis=1)

    assert velocity[x == 0, 0] == pytest.approx(10 * np.cos(ANGLE))
    assert velocity[x == 0, 1] == pytest.approx((10 * y * (2 - y) * np.sin(ANGLE))[x == 0])
    assert velocity[(y == 0) | (y == 2), 1] == pytest.approx(0)
    assert velocity[(y == 0), 0].mean() > 1
    assert velocity[rim[x[rim] > 1 - 1e-9]] == pytest.approx(0, abs=1e-9)
    assert velocity[at_actuators].ravel() == pytest.approx(command)
    assert plant.channel.flow.divergence @ velocity.ravel() == pytest.approx(0, abs=1e-10)


def test_a_solve_that_does_not_converge_is_refused(plant, monkeypatch):
    monkeypatch.setattr(expert, "MAX_ITERATIONS", 2)

    with pytest.raises(ShredError, match="had not converged"):
        plant.plan(plant.start([ANGLE]), 3, noise(3))


def test_one_last_step_can_be_planned(plant, plan):
    last = plant.plan(plant.start([ANGLE]), 1, plan[:1])

    assert follow(plant, ANGLE, last).cost < follow(plant, ANGLE, plan[:1]).cost


def test_the_paper_preset_has_the_papers_sizes():
    assert Channel("paper").actuation.shape == (pytest.approx(46_874, rel=0.02), 54)
