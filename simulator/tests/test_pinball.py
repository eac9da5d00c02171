"""The pinball: its flow, its transport, its adjoint gradient, and the plans of its expert."""

import numpy as np
import pytest
from scipy import optimize
from scipy.integrate import solve_ivp
from skfem import MeshTri

from shred_common.errors import ShredError
from shred_sim.numerics import sparse_lu
from shred_sim.numerics.navier_stokes_dirichlet import BoundedFlow
from shred_sim.plants.pinball.expert import MultilevelSolver, interpolation
from shred_sim.plants.pinball.flow import pinball_mesh
from shred_sim.plants.pinball.plant import FIXED_SENSOR_POSITIONS, PRESETS
from shred_sim.plants.pinball.problem import Horizon, Problem
from shred_sim.plants.pinball.transport import Transport
from shred_sim.registry import PlantSpec
from shred_sim.rollout import idle, play, score
from testkit.gradient_check import taylor_orders

SPEEDS = np.array([-0.74, 0.3, 0.83])


@pytest.fixture(scope="module")
def plant():
    return PlantSpec("pinball", "quick").build()


@pytest.fixture(scope="module")
def optimum(plant):
    return plant.solver.solve(plant.start(SPEEDS), plant.steps, None)


def following(plan):
    commands = iter(plan)
    return lambda *_: next(commands)


def noise(plant, steps, size):
    return size * np.random.default_rng(0).standard_normal((steps, plant.control_size))


def test_the_flow_is_the_one_that_newtons_method_finds(plant):
    velocity = plant.start(SPEEDS).velocity.ravel()
    newton = BoundedFlow(pinball_mesh(PRESETS["quick"].edges[-1]), 1.0, {"all": "xy"})
    newton.free = newton.free[:-1]  # which gives the pressure a level
    rims = np.zeros_like(velocity)
    rims[newton.fixed] = velocity[newton.fixed]

    assert velocity == pytest.approx(newton.steady(rims)[0], abs=1e-8)


def test_each_cylinder_spins_anticlockwise_at_its_own_speed(plant):
    velocity, nodes = plant.start(SPEEDS).velocity, plant.points()["control"]
    tops = [(-0.5, -0.35), (0.5, -0.35), (0.0, 0.65)]

    for top, speed in zip(tops, SPEEDS, strict=True):
        assert velocity[np.abs(nodes - top).sum(axis=1).argmin()] == pytest.approx((-speed, 0))
    assert not velocity[np.abs(nodes).max(axis=1) > 1 - 1e-9].any()


def test_speeds_with_no_steady_flow_are_refused(plant):
    with pytest.raises(ShredError, match="rim speeds"):
        plant.start(1e4 * SPEEDS)


def test_the_sensor_drifts_with_the_flow_and_reads_the_density_there(plant):
    flow = plant.problem.flow.equations
    *_, last = play(plant, SPEEDS, following(noise(plant, 11, 0.01)), steps=11)

    def velocity(_, place):
        return np.ravel(flow.scalar_basis.probes(place[:, None]) @ last.state.velocity)

    assert last.reading[1:] == pytest.approx(
        solve_ivp(velocity, (0, 10), [0, 0], rtol=1e-6).y[:, -1], abs=2e-3
    )
    assert last.reading[:1] == pytest.approx(
        flow.pressure_basis.probes(last.reading[1:, None]) @ last.state.density
    )


def test_fixed_sensors_read_the_density_at_their_places():
    plant = PlantSpec("pinball-fixed", "quick").build()
    state = plant.step(plant.start(SPEEDS), np.zeros(plant.control_size))
    probes = plant.problem.flow.equations.pressure_basis.probes(FIXED_SENSOR_POSITIONS.T)

    assert plant.sense(state) == pytest.approx(probes @ state.density)
    assert len(plant.sensors) == len(FIXED_SENSOR_POSITIONS)


def test_a_gaussian_in_a_uniform_wind_converges_on_the_exact_one_at_second_order():
    def error(cells):
        mesh = MeshTri.init_tensor(*[np.linspace(-1, 1, cells + 1)] * 2)
        transport, wind = Transport(mesh, 0.005, 2 / cells), np.array([0.3, -0.2])

        def exact(time_s):
            variance = 0.02 + 2 * 0.005 * time_s
            return (
                np.exp(-np.sum((mesh.p.T - wind * (time_s - 0.5)) ** 2, axis=1) / (2 * variance)) / variance
            )

        winds = np.tile(wind, (cells // 2, mesh.nvertices + mesh.nfacets))
        miss = transport.carry(exact(0), winds).densities[-1] - exact(1)
        return np.linalg.norm(miss) / np.linalg.norm(exact(1))

    coarse, fine = error(24), error(48)
    assert fine < 0.01
    assert coarse / fine > 3.5


def test_mass_is_conserved_to_rounding_whatever_the_control(plant):
    transitions = play(plant, SPEEDS, following(0.02 + noise(plant, plant.steps, 0.02)))
    masses = [np.sum(plant.problem.transport.mass @ transition.state.density) for transition in transitions]

    assert len(masses) == plant.steps
    assert np.ptp(masses) < 1e-12 * masses[0]


@pytest.mark.parametrize("max_bandwidth", [0, 1000], ids=["sparse", "banded"])
def test_the_adjoint_gradient_passes_the_taylor_test(plant, monkeypatch, max_bandwidth):
    monkeypatch.setattr(sparse_lu, "MAX_BANDWIDTH", max_bandwidth)
    horizon = Horizon(plant.problem, plant.start(SPEEDS), 20)
    x, y = plant.points()["control"].T
    # Smooth fields, since the penalty on a rough one would hide a fault in the adjoint.
    point = np.outer(np.linspace(0.02, -0.01, 20), np.column_stack([np.cos(x + y), x * y]))
    direction = np.outer(np.linspace(1e-5, 2e-5, 20), np.column_stack([1 + y**2, np.sin(2 * x) - 1]))

    assert taylor_orders(horizon, point, direction) == pytest.approx(2, abs=0.01)


def test_an_episode_costs_what_the_expert_minimised_and_far_less_than_no_control(plant, optimum):
    assert score(plant, SPEEDS, following(optimum.point)).cost == pytest.approx(optimum.cost, rel=1e-10)
    assert optimum.cost < 0.25 * score(plant, SPEEDS, idle(plant)).cost


def test_scipys_optimiser_cannot_better_the_plan(plant):
    horizon = Horizon(plant.problem, plant.start(SPEEDS), 3)
    found = plant.solver.solve(horizon.state, 3, None)

    def flat(controls):
        cost, gradient = horizon(controls.reshape(3, -1))
        return cost, gradient.ravel()

    better = optimize.minimize(
        flat, found.point.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 200}
    )
    assert better.fun == pytest.approx(found.cost, rel=2e-3)


def test_a_mirrored_episode_equals_a_solved_one(plant, optimum):
    images = [
        plant.mirror(transition.state, transition.control)
        for transition in play(plant, SPEEDS, following(optimum.point))
    ]
    speeds = images[0][0].speeds
    solved = play(plant, speeds, following(plant.plan(plant.start(speeds), plant.steps, None)))

    for (state, control), transition in zip(images, solved, strict=True):
        assert np.abs(control - transition.control).max() < 1e-6
        assert np.abs(state.density - transition.state.density).max() < 1e-4
        assert plant.sense(state) == pytest.approx(transition.reading, abs=1e-4)


def test_a_neighbours_plan_saves_solves(plant, optimum):
    neighbour = plant.solver.solve(plant.start(SPEEDS + 0.02), plant.steps, optimum.point)

    assert neighbour.evaluations < 0.75 * optimum.evaluations


def test_a_coarser_mesh_saves_solves_and_leads_to_the_same_cost(plant, optimum):
    expert = MultilevelSolver(plant.problem, MultilevelSolver(Problem(pinball_mesh(0.09))))
    warm = expert.solve(plant.start(SPEEDS), plant.steps, None)

    assert warm.evaluations < 0.75 * optimum.evaluations
    assert warm.cost == pytest.approx(optimum.cost, rel=0.01)


def test_a_guess_that_is_worse_than_none_is_passed_over(plant):
    state = plant.start(SPEEDS)

    assert np.array_equal(plant.plan(state, 4, noise(plant, 4, 1.0)), plant.plan(state, 4, None))


def test_interpolation_between_meshes_keeps_a_linear_field(plant):
    coarse, fine = pinball_mesh(0.09).p.T, plant.points()["control"]

    assert interpolation(coarse, fine) @ coarse == pytest.approx(fine)


def test_the_paper_preset_has_the_papers_sizes():
    mesh = pinball_mesh(PRESETS["paper"].edges[-1])

    assert (mesh.nvertices, 2 * (mesh.nvertices + mesh.nfacets)) == pytest.approx((7525, 59344), rel=0.005)
