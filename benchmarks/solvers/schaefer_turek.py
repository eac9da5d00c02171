"""The flow solver on Schäfer and Turek's cylinder: the steady case 2D-1, and the periodic case 2D-2.

    python benchmarks/solvers/schaefer_turek.py

Both use the elements and the stabilisation of the cylinder wake, and 2D-2 uses its time steps too.
The exit status is 1 if the steady drag or pressure difference is off by 1%, or the Strouhal number at
the shortest step is outside the published range.
"""

import sys
from dataclasses import dataclass

import numpy as np

from shred_edge.report.text import table
from shred_sim.numerics.meshing import Circle, graded, perforated_rectangle
from shred_sim.numerics.navier_stokes_dirichlet import BoundedFlow
from shred_sim.numerics.semi_implicit import SemiImplicit
from shred_sim.plant import Vector

LENGTH, HEIGHT, VISCOSITY = 2.2, 0.41, 1e-3
CYLINDER = Circle(0.2, 0.2, 0.05)
STEADY = {"drag": 5.5795, "lift": 0.010619, "pressure difference": 0.11752}
STROUHAL = (0.295, 0.305)
SPIN_UP = (0.01, 4.0)  # a time step, and for how many seconds it is taken
STAGES = [(0.002, 1.6), (0.001, 0.9), (0.0005, 0.75)]


@dataclass(frozen=True)
class Case:
    """The benchmark's channel at one inflow speed. `dynamic_force` scales forces to coefficients."""

    flow: BoundedFlow
    inflow: Vector
    dynamic_force: float

    @classmethod
    def at(cls, mean_speed: float, near: float, far: float) -> "Case":
        mesh = perforated_rectangle((0, LENGTH), (0, HEIGHT), [CYLINDER], graded([CYLINDER], near, far))
        walls = dict.fromkeys(("left", "top", "bottom", "hole_0"), "xy")
        flow = BoundedFlow(mesh, VISCOSITY, walls, mean_speed)
        inflow, inlet = np.zeros_like(flow.nodes), flow.nodes_on("left")
        share = flow.nodes[inlet, 1] / HEIGHT
        inflow[inlet, 0] = 6 * mean_speed * share * (1 - share)
        return cls(flow, inflow.ravel(), mean_speed**2 * CYLINDER.radius)


def steady(case: Case) -> dict[str, float]:
    velocity, pressure = case.flow.steady(case.inflow)
    drag, lift = case.flow.force("hole_0", velocity, pressure) / case.dynamic_force
    front, back = case.flow.pressure_basis.probes(np.array([[0.15, 0.25], [0.2, 0.2]])) @ pressure
    return {"drag": drag, "lift": lift, "pressure difference": front - back}


def march(case: Case, velocity: Vector, step_s: float, seconds: float) -> tuple[Vector, Vector]:
    """The last velocity, and the coefficients of drag and lift at each step."""
    solver, rim, forces = SemiImplicit(case.flow, step_s, "right"), case.flow.nodes_on("hole_0"), []
    for _ in range(round(seconds / step_s)):
        step = solver.advance(velocity, case.inflow)
        velocity = step.velocity
        forces.append(step.reaction.reshape(-1, 2)[rim].sum(axis=0))
    return velocity, np.array(forces) / case.dynamic_force


def last_cycle(forces: Vector, step_s: float) -> tuple[float, float]:
    """The Strouhal number at a mean speed of 1, and the greatest drag, over the last cycle of lift."""
    drag, lift = forces.T
    rises = np.flatnonzero((lift[:-1] < 0) & (lift[1:] >= 0))[-2:]
    start, end = rises + lift[rises] / (lift[rises] - lift[rises + 1])
    return 2 * CYLINDER.radius / ((end - start) * step_s), drag[slice(*rises)].max()


def main() -> int:
    case = Case.at(0.2, near=0.004, far=0.04)
    found = steady(case)
    rows = [(name, f"{found[name]:.5g}", f"{value:.5g}") for name, value in STEADY.items()]
    print(table([(f"2D-1, {case.flow.nodes.size} velocity unknowns", "Found", "Published"), *rows]))

    case, rows = Case.at(1.0, near=0.004, far=0.028), []
    velocity, _ = march(case, np.zeros_like(case.inflow), *SPIN_UP)
    for step_s, seconds in STAGES:
        velocity, forces = march(case, velocity, step_s, seconds)
        strouhal, drag = last_cycle(forces, step_s)
        rows.append((f"Steps of {step_s} s", f"{strouhal:.4f}", f"{drag:.3f}"))
    title = (f"2D-2, {case.flow.nodes.size} velocity unknowns", "Strouhal number", "Greatest drag")
    print(table([title, *rows, ("Published", "{} to {}".format(*STROUHAL), "3.22 to 3.24")]))

    close = all(abs(found[name] / STEADY[name] - 1) < 0.01 for name in ("drag", "pressure difference"))
    return 0 if close and STROUHAL[0] <= strouhal <= STROUHAL[1] else 1


if __name__ == "__main__":
    sys.exit(main())
