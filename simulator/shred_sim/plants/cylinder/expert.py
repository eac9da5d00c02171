"""The optimal-control problem over a whole horizon, solved by its discrete adjoint and L-BFGS.

The cost alone has many minima at steep angles, each a train of pulses with a timing of its own, so that
neighbouring scenarios get unrelated plans. A penalty on the change from one command to the next picks out
a smooth plan. `docs/plants/cylinder.md` gives its price.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from shred_common.errors import ShredError
from shred_sim.numerics.lbfgs import Optimum, minimise
from shred_sim.plant import Vector
from shred_sim.plants.cylinder.cost import control_cost, flow_cost
from shred_sim.plants.cylinder.flow import PERIOD_S, PITCH, Channel

STEADINESS = 400.0  # the weight of ½∫‖uₖ − uₖ₋₁‖², beside 1 for ½∫‖uₖ‖²
TOLERANCE = 1e-5
MAX_ITERATIONS = 200
SETTLING_STEPS = 4  # periods after which the flow is like that of most of the horizon
MAX_STORED_ENTRIES = 10**8  # of LU factors, about 1.2 GB. Beyond that, the adjoint factorises again
DIVERGED_COST = 1e12


@dataclass(frozen=True)
class Problem:
    """The optimal-control problem from one state. Controls are shaped (steps, control_size)."""

    channel: Channel
    angle: float
    velocity: Vector  # at the start
    steadiness: float = STEADINESS

    def objective(self, controls: Vector) -> tuple[float, Vector]:
        """The cost and its gradient: one sweep forward, and one back."""
        channel, velocity, tape, entries = self.channel, self.velocity, [], 0
        cost, gradient = control_cost(controls)
        for control in controls:
            step = channel.advance(velocity, self.angle, control)
            rate, slope = flow_cost(channel, step.velocity)
            if not rate < DIVERGED_COST:
                return math.inf, gradient
            entries += step.system.factors.nnz if step.system else 0
            tape.append((step if entries < MAX_STORED_ENTRIES else replace(step, system=None), slope))
            cost, velocity = cost + rate, step.velocity

        adjoint: Vector = np.zeros_like(velocity)
        for row in gradient[::-1]:
            step, slope = tape.pop()
            adjoint, of_prescribed = channel.solver.adjoint(step, slope + adjoint)
            row += channel.actuation.T @ of_prescribed

        penalty_gradient = self._change_hessian(len(controls)) @ controls
        penalty = float(np.vdot(controls, penalty_gradient)) / 2
        return PERIOD_S * (cost + penalty), PERIOD_S * (gradient + penalty_gradient)

    def solve(self, guess: Vector, tolerance: float = TOLERANCE) -> Optimum:
        """Minimise from `guess`, in modes of time and space in which the Hessian is nearly diagonal."""
        in_time, time_modes = np.linalg.eigh(self._change_hessian(len(guess)))
        in_space, space_modes = np.linalg.eigh(self._command_hessian(guess))

        def in_modes(change: Vector) -> tuple[float, Vector]:
            cost, gradient = self.objective(guess + time_modes @ change @ space_modes.T)
            return cost, time_modes.T @ gradient @ space_modes

        weight = PERIOD_S * np.add.outer(in_time, in_space)
        found = minimise(in_modes, np.zeros(guess.shape), weight, MAX_ITERATIONS, tolerance)
        if not found.converged:
            raise ShredError(f"The expert had not converged after {MAX_ITERATIONS} iterations of L-BFGS.")
        return replace(found, point=guess + time_modes @ found.point @ space_modes.T)

    def _change_hessian(self, steps: int) -> Vector:
        """The Hessian in time of the penalty on change: (steps, steps)."""
        change = np.diff(np.eye(steps), axis=0)
        return np.asarray(self.steadiness * PITCH * change.T @ change)

    def _command_hessian(self, guess: Vector) -> Vector:
        """The Hessian of one typical period's cost in that period's command."""
        channel, velocity = self.channel, self.velocity
        for control in guess[:SETTLING_STEPS]:
            velocity = channel.advance(velocity, self.angle, control).velocity
        response = channel.solver.response(velocity, channel.actuation.toarray())
        return np.asarray(response.T @ (channel.flow.stiffness @ response) + PITCH * np.eye(guess.shape[1]))
