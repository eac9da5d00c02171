"""The Taylor-Green vortex solves the equations exactly, given its own traction on the boundary."""

import numpy as np
import pytest
from numpy import cos, exp, pi, sin
from skfem import FacetBasis, Functional, LinearForm, MeshTri
from skfem.helpers import dot, mul

from shred_sim.numerics.navier_stokes_imex import NavierStokes

NU, SPEED, DURATION_S = 0.05, 0.5, 0.4


def velocity(x, t):
    return (
        SPEED
        * exp(-2 * NU * pi**2 * t)
        * np.array([sin(pi * x[0]) * cos(pi * x[1]), -cos(pi * x[0]) * sin(pi * x[1])])
    )


def pressure(x, t):
    return SPEED**2 / 4 * exp(-4 * NU * pi**2 * t) * (cos(2 * pi * x[0]) + cos(2 * pi * x[1]))


def gradient(x, t):
    cc, ss = cos(pi * x[0]) * cos(pi * x[1]), sin(pi * x[0]) * sin(pi * x[1])
    return pi * SPEED * exp(-2 * NU * pi**2 * t) * np.array([[cc, -ss], [ss, -cc]])


def solve(cells, steps):
    """The solver, and its velocity and pressure at the end."""
    mesh = MeshTri.init_tensor(*[np.linspace(0.1, 1.1, cells + 1)] * 2)
    solver = NavierStokes(mesh, NU, DURATION_S / steps)
    boundary = FacetBasis(mesh, solver.velocity_basis.elem)
    viscous = LinearForm(lambda v, w: NU * dot(mul(gradient(w.x, 0), w.n), v)).assemble(boundary)
    pushing = LinearForm(lambda v, w: -pressure(w.x, 0) * dot(w.n, v)).assemble(boundary)

    def traction(t):
        decay = exp(-2 * NU * pi**2 * t)
        return decay * viscous + decay**2 * pushing

    v = velocity(solver.nodes.T, 0).T.ravel()
    for step in range(steps):
        v, p = solver.step(v, lambda s, start=step * solver.step_s: traction(start + s))
    return solver, v, p


def errors(cells, steps):
    """In L2: of the velocity, and of the pressure."""
    solver, v, p = solve(cells, steps)
    of_v = Functional(lambda w: ((w.f - velocity(w.x, DURATION_S)) ** 2).sum(axis=0))
    of_p = Functional(lambda w: (w.f - pressure(w.x, DURATION_S)) ** 2)
    return np.sqrt([of_v.assemble(solver.velocity_basis, f=v), of_p.assemble(solver.pressure_basis, f=p)])


def test_velocity_is_third_order_in_space_and_pressure_second():
    coarse, fine = errors(12, 1600), errors(24, 1600)  # steps so short that only the mesh counts
    velocity_order, pressure_order = np.log2(coarse / fine)
    print(f"orders: {velocity_order:.2f} and {pressure_order:.2f}; errors: {fine}")

    assert velocity_order > 2.9
    assert pressure_order > 1.9
    assert (fine < [1e-4, 5e-4]).all()


def test_velocity_is_second_order_in_time():
    solver, limit, _ = solve(12, 512)
    coarse, fine = (solver.norm_squared(solve(12, steps)[1] - limit) ** 0.5 for steps in (16, 32))
    print(f"order: {np.log2(coarse / fine):.2f}")

    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.2)
