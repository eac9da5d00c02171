"""An example plant: balance a pole on a cart. `docs/tutorials/own-simulator.md` makes it a controller.

The expert is a linear-quadratic regulator (LQR) that sees the whole state. The policy sees only the cart's
position and the pole's angle, so it must infer the velocities from its window of past readings.

Copy this file to start a plant of your own. `help(shred_edge.Plant)` gives the whole contract.
"""

import numpy as np
from scipy.linalg import solve_discrete_are

from shred_edge import Plant

CART_KG, POLE_KG, LENGTH_M, GRAVITY = 1.0, 0.1, 0.5, 9.81
Q = np.diag([1.0, 10.0, 0.1, 0.1])  # the weight of each state variable in the cost
R = 0.01  # the weight of the force, in the LQR's design
SUBSTEPS = 4  # Euler steps in one control period


class CartPole(Plant):
    """A state is the array [position (m), angle from upright (rad), velocity, angular velocity]."""

    # Every plant sets these four.
    period_s = 0.02  # a command every 20 ms
    steps = 200  # so an episode lasts 4 s
    sensors = ("position", "angle")
    control_size = 1  # the force on the cart, in newtons

    # These are optional. A disturbed episode has noise added to its commands, to show how to recover.
    episodes = (20, 40)  # how many clean and how many disturbed episodes `generate` makes
    disturbance = 1.0  # noise as large as the commands, which are small for most of an episode

    def __init__(self):
        """Design the expert: linearise `step` about upright by finite differences, and solve for the gain."""
        a = np.column_stack([self.step(1e-6 * unit, [0.0]) for unit in np.eye(4)]) / 1e-6
        b = self.step(np.zeros(4), [1e-6])[:, None] / 1e-6
        p = solve_discrete_are(a, b, Q, [[R]])
        self.gain = np.linalg.solve(R + b.T @ p @ b, b.T @ p @ a)

    def scenario(self, rng):
        """Draw what differs between episodes: here, the first position and angle. Use only `rng`."""
        return rng.uniform((-0.5, -0.2), (0.5, 0.2))

    def start(self, scenario):
        """Return the first state: at the scenario's position and angle, and at rest."""
        return np.array([*scenario, 0.0, 0.0])

    def sense(self, state):
        """Return all that the policy may see: one value for each name in `sensors`."""
        return state[:2]

    def expert(self, state):
        """Return the command that the policy should learn to give."""
        return -self.gain @ state

    def step(self, state, control):
        """Return the state one period later, as a new array: `state += ...` would corrupt the old one."""
        for _ in range(SUBSTEPS):
            _, angle, velocity, spin = state
            force = control[0] + POLE_KG * np.sin(angle) * (LENGTH_M * spin**2 - GRAVITY * np.cos(angle))
            acceleration = force / (CART_KG + POLE_KG * np.sin(angle) ** 2)
            angular_acceleration = (GRAVITY * np.sin(angle) - acceleration * np.cos(angle)) / LENGTH_M
            rates = np.array([velocity, spin, acceleration, angular_acceleration])
            state = state + self.period_s / SUBSTEPS * rates
        return state

    def cost(self, state):
        """Return the cost per second. A policy is scored by its total over an episode, beside the expert."""
        return state @ Q @ state

    def fields(self, state):
        """Optional: have the policy also estimate the two velocities, which no sensor measures."""
        return {"rates": state[2:]}
