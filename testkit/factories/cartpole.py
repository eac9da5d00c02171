"""The example cart-pole as a rig with an incumbent: its clean logs, its rig file, and runs on it."""

import runpy

import numpy as np

from shred_sim.rollout import play
from testkit.scratch import ROOT

CartPole = runpy.run_path(str(ROOT / "examples/cartpole.py"))["CartPole"]
SENSORS, LOST_ANGLE = ("position", "angle"), 0.8
RIG = """
[links.daq]
port = "{port}"
boot = 0
[sensors]
position = {{ link = "daq" }}
angle = {{ link = "daq" }}
[actuators]
force = {{ link = "daq", min = -60, max = 60, incumbent = {{ link = "daq", field = 3 }} }}
[safety]
fallback = "incumbent"
trips = [
    {{ sensor = "angle", above = 0.25, below = -0.25 }},
    {{ sensor = "position", above = 1.5, below = -1.5 }},
]
"""


def write_clean_logs(folder, count=10):
    """Logs of the LQR with no noise and no disturbance, each from rest."""
    folder.mkdir(parents=True)
    plant, rng = CartPole(), np.random.default_rng(0)
    for index in range(count):
        steps = play(plant, plant.scenario(rng), lambda state, _: plant.expert(state))
        rows = [[step * plant.period_s, *each.reading, *each.control] for step, each in enumerate(steps)]
        np.savetxt(
            folder / f"{index}.csv", rows, delimiter=",", header="time,position,angle,force", comments=""
        )
    return folder


def drive(exchange, seed, steps, push_every=250):
    """Run the rig, whose pole gets a push now and then. Returns the angle at each step.

    `exchange(step, reading, the incumbent's command)` gives the force.
    """
    plant, rng, angles = CartPole(), np.random.default_rng(seed), []
    state = plant.start(plant.scenario(rng))
    for step in range(steps):
        if step % push_every == push_every - 1:
            state = state + np.array([0, 0, 0, rng.uniform(-0.5, 0.5)])
        force = exchange(step, plant.sense(state).tolist(), plant.expert(state).item())
        state = plant.step(state, [force])
        angles.append(abs(state[1]))
        if angles[-1] > LOST_ANGLE:
            break
    return np.array(angles)
