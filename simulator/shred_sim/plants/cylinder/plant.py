"""The cylinder wake as a plant. Its scenario is the inflow's angle of attack, in radians."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from shred_sim.plant import Planner, Vector
from shred_sim.plants.cylinder.cost import control_cost, flow_cost
from shred_sim.plants.cylinder.expert import STEADINESS, Problem
from shred_sim.plants.cylinder.flow import (
    ACTUATORS,
    ANGLES,
    CYLINDER,
    PERIOD_S,
    PITCH,
    VISCOSITY,
    Channel,
    reflect_control,
)

EPISODES = {"quick": (50, 25), "lab": (30, 10), "paper": (50, 25)}
COARSER = {"lab": "quick", "paper": "lab"}
SHORT_PLAN_STEPS = 8
SHORT_PLAN_TOLERANCE = 1e-3
# The paper places its sensors at random. So do we, once.
SENSOR_POSITIONS = np.random.default_rng(0).uniform((0.1, 0.1), (7.9, 1.9), (3, 2))


@dataclass(frozen=True)
class WakeState:
    """The flow at one instant. The velocity is nodal, with components interleaved."""

    angle: float
    velocity: Vector
    control: Vector  # the command that led here
    drag: float


class CylinderWake(Planner[WakeState]):
    """Reduce the dissipation in a cylinder's wake, from three sensors of the streamwise velocity."""

    period_s = PERIOD_S
    steps = 45
    sensors = ("velocity_1", "velocity_2", "velocity_3")
    control_size = 2 * ACTUATORS
    steadiness = STEADINESS  # at 0, the expert minimises the cost alone

    def __init__(self, preset: str) -> None:
        self.preset, self.channel, self.episodes = preset, Channel(preset), EPISODES[preset]
        self.training = {"window": 20, "ranks": {"control": 20, "state": 200}, "by_component": False}
        self._probes = self.channel.flow.scalar_basis.probes(SENSOR_POSITIONS.T).tocsr()

    def scenario(self, rng: np.random.Generator) -> Vector:
        return rng.uniform(-1.0, 1.0, 1)

    def landmarks(self) -> Sequence[Vector]:
        return list(np.array([[-0.39], [0.39], [-0.76]]))

    def start(self, scenario: Vector) -> WakeState:
        step = self.channel.burn_in(angle := float(scenario[0]))
        return WakeState(angle, step.velocity, np.zeros(self.control_size), self.channel.drag(step))

    def sense(self, state: WakeState) -> Vector:
        return np.asarray(self._probes @ state.velocity[::2])

    def step(self, state: WakeState, control: Vector) -> WakeState:
        control = np.array(control, float)
        step = self.channel.advance(state.velocity, state.angle, control)
        return WakeState(state.angle, step.velocity, control, self.channel.drag(step))

    def plan(self, state: WakeState, steps: int, guess: Vector | None) -> Vector:
        problem = Problem(self.channel, state.angle, state.velocity, self.steadiness)
        return problem.solve(self._first_guess(problem, steps) if guess is None else guess).point

    def cost(self, state: WakeState) -> float:
        return flow_cost(self.channel, state.velocity)[0] + control_cost(state.control[None])[0]

    def effort(self, control: Vector) -> float:
        """∫‖u‖² over the front of the cylinder."""
        return float(PITCH * control @ control)

    def measures(self, state: WakeState) -> dict[str, float]:
        return {"dissipation": 2 * VISCOSITY * flow_cost(self.channel, state.velocity)[0], "drag": state.drag}

    def fields(self, state: WakeState) -> dict[str, Vector]:
        return {"state": state.velocity}

    def points(self) -> dict[str, Vector]:
        return {"control": CYLINDER.at(ANGLES[1:-1]), "state": self.channel.flow.nodes}

    def mirror(self, state: WakeState, control: Vector) -> tuple[WakeState, Vector]:
        velocity, last = self.channel.reflect(state.velocity), reflect_control(state.control)
        return replace(state, angle=-state.angle, velocity=velocity, control=last), reflect_control(control)

    def _first_guess(self, problem: Problem, steps: int) -> Vector:
        """Plan on the next coarser mesh. On the coarsest, repeat the middle command of a short plan."""
        if self.preset in COARSER:
            return self._coarser.plan(self._coarser.start(np.array([problem.angle])), steps, None)
        short_plan = problem.solve(
            np.zeros((SHORT_PLAN_STEPS, self.control_size)), SHORT_PLAN_TOLERANCE
        ).point
        return np.tile(short_plan[SHORT_PLAN_STEPS // 2], (steps, 1))

    @cached_property
    def _coarser(self) -> "CylinderWake":
        return CylinderWake(COARSER[self.preset])
