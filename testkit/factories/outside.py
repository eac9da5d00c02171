"""Score controllers in Gymnasium's pendulum and in do-mpc's simulator, in loops of their own."""

import runpy
import time
from typing import NamedTuple

import gymnasium
import numpy as np

from testkit.scratch import ROOT

SWING_UP, REACTOR = ROOT / "examples/swing_up.py", ROOT / "examples/reactor.py"
LOW, HIGH = np.array([5, -8500]), np.array([100, 0])


def swing_ups(new_policy, episodes=100):
    """The mean return, and how many episodes spend their last 2 s within 0.2 rad of upright."""
    environment, returns, balanced = gymnasium.make("Pendulum-v1"), [], 0
    for seed in range(episodes):
        policy, (observation, _), rewards, heights = new_policy(), environment.reset(seed=seed), [], []
        for _ in range(200):
            observation, reward, *_ = environment.step(np.float32(policy(observation)))
            rewards.append(reward)
            heights.append(observation[0])
        returns.append(sum(rewards))
        balanced += min(heights[-40:]) > np.cos(0.2)
    return float(np.mean(returns)), balanced


def without_the_rate(controller):
    """A `new_policy` for `swing_ups`."""

    def new_policy():
        controller.reset()
        return lambda observation: controller.step(observation[:2])

    return new_policy


class ReactorScore(NamedTuple):
    cost: float  # the MPC's own objective, as a mean over the episodes
    inputs_broken: int  # steps
    hottest: float  # the limit is 140 °C
    step_s: float  # the median


def reactor_runs(new_policy, episodes=20):
    """`new_policy(mpc)` gives a function from the whole state to the inputs."""
    costs, broken, hottest, times_s = [], 0, 0.0, []
    for seed in range(episodes):
        example = runpy.run_path(str(REACTOR))
        mpc, simulator, before = example["mpc"], example["simulator"], np.array([5.0, 0.0])
        state = np.random.default_rng(seed).uniform(*np.transpose(list(example["start"].values())))
        mpc.x0, simulator.x0, mpc.u0 = state.copy(), state.copy(), before.copy()
        mpc.set_initial_guess()
        policy, cost = new_policy(mpc), 0.0
        for _ in range(example["Reactor"].steps):
            start_s = time.perf_counter()
            inputs = np.ravel(policy(state))
            times_s.append(time.perf_counter() - start_s)
            broken += bool(((inputs < LOW - 1e-3) | (inputs > HIGH + 1e-3)).any())  # IPOPT's own tolerance
            state = simulator.make_step(inputs.astype(float)[:, None]).ravel()
            cost += (state[1] - 0.6) ** 2 + [0.1, 1e-3] @ ((inputs - before) / [100, 2000]) ** 2
            before, hottest = inputs, max(hottest, state[2])
        costs.append(cost)
    return ReactorScore(float(np.mean(costs)), broken, float(hottest), float(np.median(times_s)))


def by_mpc(mpc):
    return lambda state: mpc.make_step(state[:, None])


def by_temperatures(controller):
    """A `new_policy` for `reactor_runs`."""

    def new_policy(_):
        controller.reset()
        return lambda state: controller.step(state[2:])

    return new_policy
