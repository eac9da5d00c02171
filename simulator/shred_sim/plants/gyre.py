"""The paper's tracking problem: steer a single vortex onto an oscillating double gyre."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import cos, pi, sin
from skfem import MeshTri

from shred_sim.numerics.navier_stokes_imex import NavierStokes
from shred_sim.plant import Plant, Vector

VISCOSITY = 0.01
INTENSITY = 0.1
SUBSTEPS = 2
CELLS = {"quick": (32, 16), "lab": (64, 32), "paper": (100, 50)}  # along x and y
# The paper places its sensors at random. So do we, once: three of pressure, then three of the reference.
SENSOR_POSITIONS = np.random.default_rng(0).uniform((0.1, 0.1), (1.9, 0.9), (6, 2))


@dataclass(frozen=True)
class GyreState:
    """The flow at one instant. The velocity is nodal, with components interleaved."""

    scenario: Vector  # the gyre's amplitude ε, and its frequency ω
    time_s: float
    velocity: Vector
    pressure: Vector


class DoubleGyre(Plant[GyreState]):
    """Track a reference flow v̄ in a 2 × 1 box, with a body force at every velocity node.

    The expert is a feedback law. The sensors read the pressure and the reference's horizontal velocity.
    """

    period_s = 0.1
    steps = 50
    sensors = ("pressure_1", "pressure_2", "pressure_3", "reference_1", "reference_2", "reference_3")

    def __init__(self, preset: str) -> None:
        across, up = CELLS[preset]
        mesh = MeshTri.init_tensor(np.linspace(0, 2, across + 1), np.linspace(0, 1, up + 1))
        self.solver = NavierStokes(mesh, VISCOSITY, self.period_s / SUBSTEPS)
        self.control_size = self.solver.velocity_basis.N
        self._probes = self.solver.pressure_basis.probes(SENSOR_POSITIONS[:3].T).tocsr()

    def scenario(self, rng: np.random.Generator) -> Vector:
        return rng.uniform((0.0, 0.25 * pi), (0.5, 2 * pi))

    def landmarks(self) -> Sequence[Vector]:
        return list(np.array([(0.1, 0.5 * pi), (0.25, pi), (0.4, 2 * pi)]))

    def start(self, scenario: Vector) -> GyreState:
        x, y = (self.solver.nodes - (1.0, 0.5)).T
        stream = 0.1 * np.exp(-16 * (x**2 + y**2))
        vortex = np.column_stack([-32 * y * stream, 32 * x * stream])
        return GyreState(scenario, 0.0, vortex.ravel(), np.zeros(self.solver.pressure_basis.N))

    def sense(self, state: GyreState) -> Vector:
        reference = Reference(SENSOR_POSITIONS[3:], state.scenario, state.time_s)
        return np.concatenate([self._probes @ state.pressure, reference.velocity()[:, 0]])

    def expert(self, state: GyreState) -> Vector:
        """u = v̄̇ − νΔv̄ + (v·∇)v̄ − (v − v̄), with v̄̇ taken over the period for which u is held."""
        now, then = self._reference(state), self._reference(state, self.period_s)
        v, target = state.velocity.reshape(-1, 2), now.velocity()
        rate = (then.velocity() - target) / self.period_s
        return np.ravel(rate - VISCOSITY * now.laplacian() + now.along(v) - (v - target))

    def step(self, state: GyreState, control: Vector) -> GyreState:
        load, velocity = self.solver.mass @ control, state.velocity
        for _ in range(SUBSTEPS):
            velocity, pressure = self.solver.step(velocity, lambda _: load)
        return GyreState(state.scenario, state.time_s + self.period_s, velocity, pressure)

    def cost(self, state: GyreState) -> float:
        """‖v − v̄‖²"""
        return self.solver.norm_squared(state.velocity - self._reference(state).velocity().ravel())

    def effort(self, control: Vector) -> float:
        return self.solver.norm_squared(control)

    def fields(self, state: GyreState) -> dict[str, Vector]:
        return {"state": state.velocity, "parameters": state.scenario}

    def points(self) -> dict[str, Vector]:
        return {"control": self.solver.nodes, "state": self.solver.nodes}

    def _reference(self, state: GyreState, ahead_s: float = 0.0) -> "Reference":
        return Reference(self.solver.nodes, state.scenario, state.time_s + ahead_s)


class Reference:
    """The double gyre v̄ = (−∂ψ/∂y, ∂ψ/∂x) at some points, for ψ = I g(x) h(y) = I sin(πf) sin(πy)."""

    def __init__(self, points: Vector, scenario: Vector, time_s: float) -> None:
        (x, y), (amplitude, frequency) = points.T, scenario
        a = amplitude * sin(frequency * time_s)
        phase, slope, curve = pi * (a * x**2 + (1 - 2 * a) * x), pi * (2 * a * x + 1 - 2 * a), 2 * pi * a
        s, c = sin(phase), cos(phase)
        self._g = [s, c * slope, c * curve - s * slope**2, -c * slope**3 - 3 * s * slope * curve]
        s, c = sin(pi * y), cos(pi * y)
        self._h = [s, pi * c, -(pi**2) * s, -(pi**3) * c]

    def velocity(self, dx: int = 0, dy: int = 0) -> Vector:
        """v̄, differentiated `dx` times in x and `dy` times in y: (points, 2)."""
        g, h = self._g, self._h
        return np.column_stack([-INTENSITY * g[dx] * h[dy + 1], INTENSITY * g[dx + 1] * h[dy]])

    def laplacian(self) -> Vector:
        return self.velocity(dx=2) + self.velocity(dy=2)

    def along(self, v: Vector) -> Vector:
        """(v·∇)v̄"""
        return v[:, :1] * self.velocity(dx=1) + v[:, 1:] * self.velocity(dy=1)
