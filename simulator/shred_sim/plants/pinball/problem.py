"""The paper's optimal-control problem on one mesh. Its rate of cost is

    ½‖y − ȳ‖² + ‖y‖² on the boundary + ½β‖u‖² + ½β_g‖∇u‖²

for a density y, a control u, and a Gaussian target ȳ whose centre drifts with the flow.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from skfem import ElementTriP1, FacetBasis
from skfem.models.poisson import mass

from shred_sim.plant import Vector
from shred_sim.plants.pinball.flow import SteadyFlow
from shred_sim.plants.pinball.transport import Transport

PERIOD_S = 1.0
DIFFUSIVITY = 1e-3
VARIANCE = 0.05
EFFORT, ROUGHNESS = 1e-4, 10.0  # β and β_g


@dataclass(frozen=True)
class PinballState:
    """The density at one instant, with the steady flow that carries it."""

    speeds: Vector  # of the three rims: the scenario
    velocity: Vector  # the steady flow: (nodes, 2)
    centre: Vector  # of the target, and so the place of the drifting sensor
    density: Vector  # on the vertices
    penalty: float = 0.0  # the rate of cost of the control that led here


class Problem:
    """The dynamics and the cost on one mesh. Controls are P2 nodal values, components interleaved."""

    def __init__(self, mesh: Any) -> None:
        self.vertices: Vector = mesh.p.T
        self.flow = SteadyFlow(mesh)
        self.transport = Transport(mesh, DIFFUSIVITY, PERIOD_S)
        self.boundary = mass.assemble(FacetBasis(mesh, ElementTriP1()))
        self.penalty = EFFORT * self.flow.equations.mass + ROUGHNESS * self.flow.equations.stiffness

    def start(self, speeds: Vector) -> PinballState:
        return PinballState(
            speeds, self.flow.steady(speeds), np.zeros(2), gaussian(self.vertices, np.zeros(2))
        )

    def step(self, state: PinballState, control: Vector) -> PinballState:
        density = self.transport.carry(state.density, state.velocity.ravel() + control[None]).densities[-1]
        centre = self.flow.drift(state.velocity, state.centre, PERIOD_S)
        return PinballState(
            state.speeds, state.velocity, centre, density, float(control @ (self.penalty @ control) / 2)
        )

    def terms(self, state: PinballState) -> dict[str, float]:
        """The rate of cost, in parts."""
        error = state.density - gaussian(self.vertices, state.centre)
        return {
            "tracking": float(error @ (self.transport.mass @ error) / 2),
            "collision": float(state.density @ (self.boundary @ state.density)),
            "penalty": state.penalty,
        }


@dataclass(frozen=True)
class Horizon:
    """The cost of the next `steps` periods, as a function of their controls: (steps, control size)."""

    problem: Problem
    state: PinballState
    steps: int

    @cached_property
    def centres(self) -> Vector:
        """The target's centre after each step: (steps, 2)."""
        centres = [self.state.centre]
        for _ in range(self.steps):
            centres.append(self.problem.flow.drift(self.state.velocity, centres[-1], PERIOD_S))
        return np.array(centres[1:])

    @cached_property
    def targets(self) -> Vector:
        return np.array([gaussian(self.problem.vertices, centre) for centre in self.centres])

    def __call__(self, controls: Vector) -> tuple[float, Vector]:
        """Return the cost of these controls, and its gradient by the adjoint."""
        problem, transport = self.problem, self.problem.transport
        forward = transport.carry(self.state.density, self.state.velocity.ravel() + controls)
        densities = forward.densities[1:]
        errors = densities - self.targets
        tracking, collision = errors @ transport.mass, 2 * densities @ problem.boundary
        penalty = controls @ problem.penalty
        cost = (np.vdot(errors, tracking) + np.vdot(densities, collision) + np.vdot(controls, penalty)) / 2
        gradient = transport.wind_gradient(forward, tracking + collision) + penalty
        return PERIOD_S * float(cost), PERIOD_S * gradient


def gaussian(positions: Vector, centre: Vector) -> Vector:
    """Return the target density, of unit mass about `centre`, at each position."""
    squares = np.sum((positions - centre) ** 2, axis=1)
    return np.asarray(np.exp(-squares / (2 * VARIANCE)) / (2 * np.pi * VARIANCE))
