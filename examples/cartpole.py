"""An unstable plant of your own: log its expert, train with default settings, and close the loop.

    python examples/cartpole.py WORK [EPOCHS]

The expert is an LQR that sees the whole state. The policy sees only the cart's position and the pole's angle.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.linalg import solve_discrete_are

import shred_edge

PERIOD_S, STEPS = 0.02, 200
CART_KG, POLE_KG, LENGTH_M, GRAVITY = 1.0, 0.1, 0.5, 9.81
Q, R = np.diag([1.0, 10.0, 0.1, 0.1]), 0.01


def step(state, force):
    """state: position, angle from upright, and their rates."""
    for _ in range(4):
        angle, spin = state[1::2]
        push = force + POLE_KG * np.sin(angle) * (LENGTH_M * spin**2 - GRAVITY * np.cos(angle))
        cart = push / (CART_KG + POLE_KG * np.sin(angle) ** 2)
        pole = (GRAVITY * np.sin(angle) - cart * np.cos(angle)) / LENGTH_M
        state = state + PERIOD_S / 4 * np.array([*state[2:], cart, pole])
    return state


def lqr():
    a = np.column_stack([step(1e-6 * unit, 0.0) for unit in np.eye(4)]) / 1e-6
    b = step(np.zeros(4), 1e-6)[:, None] / 1e-6
    p = solve_discrete_are(a, b, Q, [[R]])
    return np.linalg.solve(R + b.T @ p @ b, b.T @ p @ a)[0]


def episode(seed, drive):
    """The states of one episode, and its cost."""
    state, states, cost = np.random.default_rng(seed).uniform(-1, 1, 4) * [0.5, 0.2, 0, 0], [], 0.0
    for _ in range(STEPS):
        force = drive(state)
        states.append(state)
        state, cost = step(state, force), cost + state @ Q @ state + R * force**2
    return np.array(states), cost


def main(work, epochs=None):
    """Returns the mean cost from twenty unseen starts: under the policy, the expert and no control."""
    gain, rng = lqr(), np.random.default_rng(0)
    # Two episodes in three are pushed about, but their label stays the expert's own command.
    noises = [0.0] * 20 + list(rng.uniform(0, 1.0, 40))
    states = np.array(
        [episode(seed, lambda x, s=s: rng.normal(-gain @ x, s))[0] for seed, s in enumerate(noises)]
    )
    work.mkdir(parents=True, exist_ok=True)
    np.savez(work / "logs.npz", sensors=states[..., :2], control=-states @ gain[:, None], period=PERIOD_S)

    shred_edge.train(work / "logs.npz", work / "run", epochs=epochs)
    shred_edge.export(work / "run", work / "policy.shred")

    controller, costs = shred_edge.Controller.load(work / "policy.shred"), []
    drivers = {
        "policy": lambda x: controller.step(x[:2])[0],
        "expert": lambda x: -gain @ x,
        "none": lambda _: 0,
    }
    for seed in range(1000, 1020):
        controller.reset()
        costs.append([episode(seed, drive)[1] for drive in drivers.values()])
    return dict(zip(drivers, np.mean(costs, axis=0), strict=True))


if __name__ == "__main__":
    costs = main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
    print("Mean cost:", ", ".join(f"{driver} {cost:.4g}" for driver, cost in costs.items()))
