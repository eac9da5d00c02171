"""A plant of your own: a pole on a cart. `docs/tutorials/own-simulator.md` turns it into a controller.

The expert is an LQR that sees the whole state. The policy sees only the cart's position and the pole's angle.
"""

import numpy as np
from scipy.linalg import solve_discrete_are

from shred_edge import Plant

CART_KG, POLE_KG, LENGTH_M, GRAVITY = 1.0, 0.1, 0.5, 9.81
Q, R = np.diag([1.0, 10.0, 0.1, 0.1]), 0.01


class CartPole(Plant):
    """A state is the position, the angle from upright, and their rates."""

    period_s = 0.02
    steps = 200
    sensors = ("position", "angle")
    control_size = 1
    episodes = (20, 40)  # clean, and disturbed
    disturbance = 1.0  # pushes as large as the commands, which are small for most of an episode

    def __init__(self):
        a = np.column_stack([self.step(1e-6 * unit, [0.0]) for unit in np.eye(4)]) / 1e-6
        b = self.step(np.zeros(4), [1e-6])[:, None] / 1e-6
        p = solve_discrete_are(a, b, Q, [[R]])
        self.gain = np.linalg.solve(R + b.T @ p @ b, b.T @ p @ a)

    def scenario(self, rng):
        return rng.uniform((-0.5, -0.2), (0.5, 0.2))

    def start(self, scenario):
        return np.array([*scenario, 0.0, 0.0])

    def sense(self, state):
        return state[:2]

    def expert(self, state):
        return -self.gain @ state

    def step(self, state, control):
        for _ in range(4):
            angle, spin = state[1::2]
            push = control[0] + POLE_KG * np.sin(angle) * (LENGTH_M * spin**2 - GRAVITY * np.cos(angle))
            cart = push / (CART_KG + POLE_KG * np.sin(angle) ** 2)
            pole = (GRAVITY * np.sin(angle) - cart * np.cos(angle)) / LENGTH_M
            state = state + self.period_s / 4 * np.array([*state[2:], cart, pole])
        return state

    def cost(self, state):
        return state @ Q @ state

    def fields(self, state):
        return {"rates": state[2:]}  # to estimate beside the control
