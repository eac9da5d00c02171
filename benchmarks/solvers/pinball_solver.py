"""The solver's figures in docs/results/pinball.md, in the second of the paper's two scenarios.

    OMP_NUM_THREADS=1 python -m benchmarks.solvers.pinball_solver quick lab paper

Run it from the top of the repository. Times are processor time. Every plan is also played on the last mesh.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from shred_edge.report.text import table
from shred_sim.plant import Vector
from shred_sim.plants.pinball.expert import interpolation
from shred_sim.plants.pinball.flow import pinball_mesh
from shred_sim.plants.pinball.plant import PRESETS, Pinball
from shred_sim.plants.pinball.problem import DIFFUSIVITY, PERIOD_S, Horizon, PinballState
from shred_sim.plants.pinball.transport import Transport
from testkit.gradient_check import taylor_orders

SUBSTEPS = 8
Result = TypeVar("Result")


def column(preset: str, finest: Pinball) -> dict[str, str]:
    """Measure one preset, and return its column of the table."""
    plant = Pinball(preset)
    problem, solver, state = plant.problem, plant.solver, plant.start(plant.landmarks()[1])
    horizon, nothing = Horizon(problem, state, plant.steps), np.zeros((plant.steps, plant.control_size))
    idle_cost = horizon(nothing)[0]
    optimum, solve_s = timed(lambda: solver.solve(state, plant.steps, None))
    _, gradient_s = timed(lambda: horizon(optimum.point))
    densities = problem.transport.carry(state.density, state.velocity.ravel() + optimum.point).densities
    masses = np.sum(densities @ problem.transport.mass, axis=1)
    orders = taylor_orders(horizon, optimum.point / 2, optimum.point / 1000, halvings=3)
    stepped = finely_stepped(preset, plant, state, optimum.point)
    return {
        "Density values": f"{len(state.density):,}",
        "Control values": f"{plant.control_size:,}",
        "One forward and adjoint solve (s)": f"{gradient_s:.3f}",
        "One plan, with no guess (s)": f"{solve_s:.1f}",
        "Gradients that it takes on this mesh": f"{optimum.evaluations}",
        "Taylor orders": f"{orders.min():.3f} to {orders.max():.3f}",
        "Relative change of mass": f"{np.ptp(masses) / masses[0]:.0e}",
        "Lowest density ÷ highest": f"{densities.min() / densities.max():.3f}",
        "Cost with no control": f"{idle_cost:.2f}",
        "Cost of the plan": f"{optimum.cost:.2f}",
        f"The same plan, in {SUBSTEPS} steps a period": f"{stepped:.2f}",
        "The same plan, on the last mesh": f"{transferred(plant, finest, state.speeds, optimum.point):.2f}",
    }


def finely_stepped(preset: str, plant: Pinball, state: PinballState, plan: Vector) -> float:
    """Return a plan's cost when the density is advanced in `SUBSTEPS` steps a period."""
    transport = Transport(pinball_mesh(PRESETS[preset].edges[-1]), DIFFUSIVITY, PERIOD_S / SUBSTEPS)
    cost, density = 0.0, state.density
    for control in plan:
        winds = np.tile(state.velocity.ravel() + control, (SUBSTEPS, 1))
        state, density = plant.step(state, control), transport.carry(density, winds).densities[-1]
        cost += PERIOD_S * plant.cost(replace(state, density=density))
    return cost


def transferred(source: Pinball, target: Pinball, speeds: Vector, plan: Vector) -> float:
    """Return a plan's cost when it is interpolated onto another plant's mesh."""
    across = interpolation(source.problem.flow.nodes, target.problem.flow.nodes)
    controls = np.array([np.ravel(across @ control.reshape(-1, 2)) for control in plan])
    return Horizon(target.problem, target.start(speeds), len(plan))(controls)[0]


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("presets", choices=PRESETS, nargs="+")
    presets = parser.parse_args().presets
    finest = Pinball(presets[-1])
    columns = [column(preset, finest) for preset in presets]
    print(table([("", *presets), *((row, *(each[row] for each in columns)) for row in columns[0])]))


if __name__ == "__main__":
    main()
