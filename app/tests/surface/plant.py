"""A user's plant, as written for the first release. It must keep working unchanged."""

import numpy as np

from shred_edge import Plant

CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])


class Tray(Plant):
    """A tray with two angles, x′ = x + u. The expert halves both in every step."""

    period_s, steps, sensors, control_size, episodes = 0.1, 8, ("pitch", "roll"), 2, (10, 10)

    def scenario(self, rng):
        return rng.uniform(-1, 1, 2)

    def start(self, scenario):
        return scenario

    def sense(self, state):
        return state

    def expert(self, state):
        return -state / 2

    def step(self, state, control):
        return state + control

    def cost(self, state):
        return float(state @ state)

    def measures(self, state):
        return {"tilt": float(np.linalg.norm(state))}

    def fields(self, state):
        return {"height": CORNERS @ state}

    def points(self):
        return {"height": CORNERS}
