"""The solver's and the expert's figures in docs/results/cylinder.md. Times are processor time on one thread.

OMP_NUM_THREADS=1 python benchmarks/solvers/cylinder_expert.py cost|starts|steadiness|time-step PRESET
"""

import argparse
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat

import numpy as np

from shred_edge.report.text import table
from shred_sim.plant import Vector
from shred_sim.plants.cylinder.cost import control_cost, flow_cost
from shred_sim.plants.cylinder.expert import Problem
from shred_sim.plants.cylinder.flow import PERIOD_S, Channel
from shred_sim.plants.cylinder.plant import CylinderWake
from shred_sim.registry import PRESETS

Rows = Iterator[tuple[str, ...]]
IDLE = np.zeros((CylinderWake.steps, CylinderWake.control_size))


def problem_at(plant: CylinderWake, angle: float) -> Problem:
    return Problem(plant.channel, angle, plant.start(np.array([angle])).velocity)


def plan_at(plant: CylinderWake, angle: float) -> Vector:
    return plant.plan(plant.start(np.array([angle])), plant.steps, None)


def plan_cost(channel: Channel, angle: float, plan: Vector) -> float:
    """The cost of a plan, with each command held over the channel's time steps."""
    velocity, rates = channel.burn_in(angle).velocity, []
    for command in plan:
        for control in repeat(command, round(PERIOD_S / channel.step_s)):
            velocity = channel.advance(velocity, angle, control).velocity
            rates.append(flow_cost(channel, velocity)[0])
    return channel.step_s * sum(rates) + PERIOD_S * control_cost(plan)[0]


def cost(plant: CylinderWake) -> Rows:
    """Time one forward and adjoint sweep, and check its gradient by a finite difference."""
    plan, problem = plan_at(CylinderWake("quick"), 0.39), replace(problem_at(plant, 0.39), steadiness=0.0)
    start = time.process_time()
    value, gradient = problem.objective(plan)
    yield "Velocity unknowns", f"{len(problem.velocity):,}"
    yield "Forward and adjoint", f"{time.process_time() - start:.2f} s"
    nudge, start = 1e-4 * gradient / np.linalg.norm(gradient), time.process_time()
    nudged = plan_cost(plant.channel, 0.39, plan + nudge)
    yield "Forward alone, with the burn-in", f"{time.process_time() - start:.2f} s"
    yield "Cost under the quick mesh's plan", f"{value:.0f}"
    yield "Finite difference ÷ adjoint slope", f"{(nudged - value) / np.vdot(gradient, nudge):.5f}"


def starts(plant: CylinderWake) -> Rows:
    """Compare the work and the result of solves from three first guesses."""
    problem = problem_at(plant, 0.39)
    guesses = {
        "No control": IDLE,
        "The plan for an angle 0.05 away": plan_at(plant, 0.34),
        "The quick mesh's plan": plan_at(CylinderWake("quick"), 0.39),
    }
    found = {title: problem.solve(guess) for title, guess in guesses.items()}
    yield "First guess", "Sweeps", "Objective", "From the first row's plan"
    for title, best in found.items():
        gap = np.linalg.norm(best.point - found["No control"].point) / np.linalg.norm(best.point)
        yield title, str(best.evaluations), f"{best.cost:.1f}", f"{gap:.2%}"


def steadiness(plant: CylinderWake) -> Rows:
    """Measure what the penalty on change costs, by optimising the expert's plan further without it."""
    yield "Angle", "No control", "Expert", "Without the penalty", "Sweeps", "Gain kept", "Mean command, held"
    for angle in (0.1, 0.3, 0.5, 0.7, 0.9):
        plan = plan_at(plant, angle)
        free = replace(problem_at(plant, angle), steadiness=0.0).solve(plan)
        none, steady, held = (plan_cost(plant.channel, angle, u) for u in (IDLE, plan, IDLE + plan.mean(0)))
        costs = (f"{each:.0f}" for each in (none, steady, free.cost))
        yield (
            str(angle),
            *costs,
            str(free.evaluations),
            f"{(none - steady) / (none - free.cost):.1%}",
            f"{held:.0f}",
        )


def time_step(plant: CylinderWake) -> Rows:
    """Score one plan on flows simulated with ever shorter time steps."""
    plan = plan_at(plant, 0.39)
    yield "Time step", "No control", "The plan made at 0.1 s"
    for step_s in (0.1, 0.02, 0.005):
        channel = Channel(plant.preset, step_s)
        yield f"{step_s} s", *(f"{plan_cost(channel, 0.39, each):.0f}" for each in (IDLE, plan))


def main() -> None:
    parts = {"cost": cost, "starts": starts, "steadiness": steadiness, "time-step": time_step}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("preset", choices=PRESETS)
    args = parser.parse_args()
    print(table(list(parts[args.part](CylinderWake(args.preset)))))


if __name__ == "__main__":
    main()
