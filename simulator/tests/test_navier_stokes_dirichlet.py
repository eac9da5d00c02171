"""The flow solver with Dirichlet boundaries, against exact solutions and a published benchmark."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from skfem import LinearForm, MeshTri
from skfem.helpers import div, dot, grad, mul

from shred_sim.numerics.navier_stokes_dirichlet import BoundedFlow
from shred_sim.numerics.semi_implicit import SemiImplicit
from testkit.gradient_check import taylor_orders

BENCHMARK = Path(__file__).parents[2] / "benchmarks/solvers/schaefer_turek.py"


@pytest.fixture(scope="module")
def flow():
    mesh = MeshTri.init_tensor(np.linspace(0, 2, 7) ** 1.5, np.linspace(0, 1, 5)).with_defaults()
    return BoundedFlow(mesh, 0.05, dict.fromkeys(("left", "top", "bottom"), "xy"), speed=1.0)


def noise(flow, count):
    return np.random.default_rng(0).normal(size=(count, flow.nodes.size))


def parabola(flow):
    y = flow.nodes[:, 1]
    return np.column_stack([4 * y * (1 - y), 0 * y]).ravel()


def test_schaefer_and_tureks_steady_drag_and_pressure_difference_are_met():
    benchmark = runpy.run_path(str(BENCHMARK))

    found = benchmark["steady"](benchmark["Case"].at(0.2, near=0.004, far=0.04))

    assert found["drag"] == pytest.approx(5.5795, rel=0.01)
    assert found["pressure difference"] == pytest.approx(0.11752, rel=0.01)


def test_convection_and_its_derivatives_agree_with_the_form_as_written(flow):
    wind, v, w = noise(flow, 3)
    form = LinearForm(lambda w, p: dot(mul(grad(p.v), p.wind) + div(p.wind) * p.v / 2, w))
    expected = form.assemble(flow.velocity_basis, wind=wind, v=v)

    assert (flow.momentum(wind) - flow.diffusion) @ v == pytest.approx(expected)
    assert flow.convection.of_wind(v) @ wind == pytest.approx(expected)
    assert flow.convection.wind_gradient(v, w) @ wind == pytest.approx(expected @ w)


def test_time_steps_settle_on_the_steady_flow_and_its_force(flow):
    velocity, pressure = flow.steady(parabola(flow))
    solver, marched = SemiImplicit(flow, 2.0, "right"), np.zeros_like(velocity)
    for _ in range(40):
        step = solver.advance(marched, parabola(flow))
        marched = step.velocity

    assert marched == pytest.approx(velocity, abs=1e-8)
    assert step.pressure == pytest.approx(pressure, abs=1e-8)
    force = step.reaction.reshape(-1, 2)[flow.nodes_on("top")].sum(axis=0)
    assert force == pytest.approx(flow.force("top", velocity, pressure))


def test_shear_decays_at_its_exact_rate_to_first_order_in_time():
    mesh = MeshTri.init_tensor(np.linspace(0, 1, 4), np.linspace(0, 1, 13)).with_defaults()
    flow = BoundedFlow(mesh, 0.1, {"top": "xy", "bottom": "xy", "left": "y", "right": "y"})
    shear = np.column_stack([np.sin(np.pi * flow.nodes[:, 1]), np.zeros(len(flow.nodes))]).ravel()

    def error(steps):
        solver, velocity = SemiImplicit(flow, 1 / steps, "right"), shear
        for _ in range(steps):
            velocity = solver.advance(velocity, 0 * shear).velocity
        return np.abs(velocity - np.exp(-0.1 * np.pi**2) * shear).max()

    assert error(20) < 0.01
    assert error(10) / error(20) == pytest.approx(2, abs=0.1)


def test_fluid_that_enters_by_the_outflow_brings_no_energy():
    mesh = MeshTri.init_tensor(np.linspace(0, 1, 7), np.linspace(0, 1, 7)).with_defaults()
    flow = BoundedFlow(mesh, 1e-4, dict.fromkeys(("left", "top", "bottom"), "xy"))
    solver, (velocity,) = SemiImplicit(flow, 0.1, "right"), 100 * noise(flow, 1)
    energies = []
    for _ in range(15):
        velocity = solver.advance(velocity, 0 * velocity).velocity
        energies.append(velocity @ flow.mass @ velocity)

    assert (np.diff(energies) < 0).all()


def test_a_steps_adjoint_is_exact_with_backflow_too(flow):
    solver, (previous, prescribed, weights, *direction) = SemiImplicit(flow, 0.5, "right"), noise(flow, 5)

    def objective(both):
        step = solver.advance(*both)
        return weights @ step.velocity, np.array(solver.adjoint(step, weights))

    assert previous[2 * flow.nodes_on("right")].min() < -0.5
    orders = taylor_orders(objective, np.array([previous, prescribed]), 1e-3 * np.array(direction))
    assert orders == pytest.approx(2, abs=0.05)
