"""The pinball as a plant, with a sensor that drifts or with several that stay put."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from shred_sim.numerics.meshing import Circle, mirror_images
from shred_sim.plant import Planner, Vector
from shred_sim.plants.pinball.expert import MultilevelSolver
from shred_sim.plants.pinball.flow import pinball_mesh
from shred_sim.plants.pinball.problem import PERIOD_S, PinballState, Problem


@dataclass(frozen=True)
class Preset:
    """The meshes of one preset, and its numbers of clean and disturbed episodes."""

    edges: Sequence[float]  # on the cylinders, of each mesh that the expert solves on, the plant's last
    episodes: tuple[int, int]


PRESETS = {
    "quick": Preset((0.06,), (100, 30)),
    "lab": Preset((0.06, 0.04), (280, 20)),
    "paper": Preset((0.06, 0.03, 0.0128), (100, 0)),
}
FIXED_SENSOR_POSITIONS = Circle(0.0, 0.0, 0.3).at(np.arange(6) * np.pi / 3)


class Pinball(Planner[PinballState]):
    """Keep a density on a drifting target, with a control velocity at every node.

    The scenario is the three cylinders' rim speeds. One sensor drifts with the target, and reads the density
    and its own position.
    """

    period_s = PERIOD_S
    steps = 50
    sensors: Sequence[str] = ("density", "x", "y")
    # The expert holds the density at the sensor steady, so a policy that relies on that level fails once it
    # falls. Training therefore perturbs this reading.
    jitter: Mapping[str, float] = {"density": 3.0}

    def __init__(self, preset: str) -> None:
        self._edges, self.episodes = PRESETS[preset].edges, PRESETS[preset].episodes
        self.training = {"window": 10, "ranks": {"control": 300, "state": 60}, "jitter": self.jitter}
        self.problem = Problem(pinball_mesh(self._edges[-1]))
        self.control_size = self.problem.flow.nodes.size
        self._images = mirror_images(self.problem.flow.nodes[:, ::-1], 0.0)

    @cached_property
    def solver(self) -> MultilevelSolver:
        coarser = None
        for edge in self._edges[:-1]:
            coarser = MultilevelSolver(Problem(pinball_mesh(edge)), coarser)
        return MultilevelSolver(self.problem, coarser)

    def scenario(self, rng: np.random.Generator) -> Vector:
        return rng.uniform(-1, 1, 3)

    def landmarks(self) -> Sequence[Vector]:
        return list(np.array([(-0.06, 0.06, -0.70), (-0.74, 0.01, 0.83)]))

    def start(self, scenario: Vector) -> PinballState:
        return self.problem.start(np.asarray(scenario, float))

    def sense(self, state: PinballState) -> Vector:
        return np.array([self.problem.flow.sample(state.density, state.centre), *state.centre])

    def plan(self, state: PinballState, steps: int, guess: Vector | None) -> Vector:
        return self.solver.solve(state, steps, guess).point

    def step(self, state: PinballState, control: Vector) -> PinballState:
        return self.problem.step(state, control)

    def cost(self, state: PinballState) -> float:
        return sum(self.problem.terms(state).values())

    def effort(self, control: Vector) -> float:
        """‖u‖²"""
        return float(control @ (self.problem.flow.equations.mass @ control))

    def measures(self, state: PinballState) -> dict[str, float]:
        return self.problem.terms(state)

    def fields(self, state: PinballState) -> dict[str, Vector]:
        return {"state": state.density, "parameters": state.speeds}

    def points(self) -> dict[str, Vector]:
        return {"control": self.problem.flow.nodes, "state": self.problem.vertices}

    def mirror(self, state: PinballState, control: Vector) -> tuple[PinballState, Vector]:
        """Reflect in x = 0. The lower cylinders change places, and all three spin the other way."""
        image = replace(
            state,
            speeds=-state.speeds[[1, 0, 2]],
            velocity=state.velocity[self._images] * (-1, 1),
            centre=state.centre * (-1, 1),
            density=state.density[self._images[: len(state.density)]],
        )
        return image, np.ravel(control.reshape(-1, 2)[self._images] * (-1, 1))


class FixedSensorPinball(Pinball):
    """The pinball with six density sensors fixed in a ring, in place of the drifting one."""

    sensors = tuple(f"density_{number + 1}" for number in range(len(FIXED_SENSOR_POSITIONS)))
    jitter: Mapping[str, float] = {}

    def sense(self, state: PinballState) -> Vector:
        return np.array(
            [self.problem.flow.sample(state.density, position) for position in FIXED_SENSOR_POSITIONS]
        )
