"""Plants small enough to solve by hand, for tests to name as FILE.py:NAME."""

import os
import time
from pathlib import Path

import numpy as np

from shred_sim.plant import Planner, Plant


class Integrator(Plant):
    """x′ = x + u. The expert halves x in every step."""

    period_s, steps, sensors, control_size, episodes = 0.1, 12, ("x",), 1, (6, 6)

    def scenario(self, rng):
        return rng.uniform(-1, 1, 1)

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
        return {"distance": abs(state[0])}


class Plane(Integrator):
    """Two independent integrators, for tests that need more than one sensor and control."""

    sensors, control_size = ("x", "y"), 2

    def scenario(self, rng):
        return rng.uniform(-1, 1, 2)


class Planned(Integrator, Planner):
    """The integrator as a planner. A guess shifts its plan slightly, so that a changed guess shows."""

    episodes, kicks = (20, 6), 3

    def plan(self, state, steps, guess):
        assert guess is None or guess.shape == (steps, 1)
        _log_solve(f"{steps} {'cold' if guess is None else guess[0, 0]}")
        return -state * 0.5 ** np.arange(1, steps + 1)[:, None] + (0 if guess is None else 1e-4 * guess)

    def mirror(self, state, control):
        return -state, -control


class Flaky(Integrator):
    """An integrator that fails to start from x > 0.3, while the file that TOY_TROUBLE names exists."""

    def start(self, scenario):
        if scenario[0] > 0.3 and Path(os.environ["TOY_TROUBLE"]).exists():
            raise ZeroDivisionError("no luck")
        return scenario


class Stalling(Planned):
    """A planner whose first warm-started solve hangs, after linking TOY_TROUBLE to its process ID."""

    def plan(self, state, steps, guess):
        if guess is not None and (name := os.environ.get("TOY_TROUBLE")):
            try:
                Path(name).symlink_to(str(os.getpid()))
            except FileExistsError:
                pass
            else:
                time.sleep(600)
        return super().plan(state, steps, guess)


def _log_solve(text):
    if name := os.environ.get("TOY_LOG"):
        with Path(name).open("a") as file:
            print(text, file=file)
