"""The channel on one mesh: its boundaries, its actuators, and the flow from one time step to the next."""

import numpy as np
from scipy import sparse

from shred_sim.numerics.meshing import Circle, graded, mirror_images, perforated_rectangle
from shred_sim.numerics.navier_stokes_dirichlet import BoundedFlow
from shred_sim.numerics.semi_implicit import SemiImplicit, Step
from shred_sim.plant import Vector

VISCOSITY = 0.01
SPEED = 10.0
PERIOD_S = 0.1
BURN_IN_S = 0.5
LENGTH, HEIGHT = 8.0, 2.0
CYLINDER = Circle(1.0, HEIGHT / 2, 0.2)
ACTUATORS = 27  # each gives both components of the velocity
# From the top of the cylinder round its front to the bottom. The two ends belong to the wall, and are still.
ANGLES = np.linspace(np.pi / 2, 3 * np.pi / 2, ACTUATORS + 2)
PITCH = np.pi * CYLINDER.radius / (ACTUATORS + 1)  # the arc length between actuators
# The number of edges round the cylinder, the longest edge, and how fast edges grow with distance.
MESHES = {"quick": (28, 0.6, 0.6), "lab": (56, 0.3, 0.35), "paper": (112, 0.0645, 0.1)}


class Channel:
    """The flow past the cylinder, discretised on a preset's mesh with time steps of `step_s`."""

    def __init__(self, preset: str, step_s: float = PERIOD_S) -> None:
        edges, far, growth = MESHES[preset]
        size = graded([CYLINDER], 2 * np.pi * CYLINDER.radius / edges, far, growth)
        mesh = perforated_rectangle((0, LENGTH), (0, HEIGHT), [CYLINDER], size, mirrored=True)
        prescribed = {"left": "xy", "bottom": "y", "top": "y", "hole_0": "xy"}
        self.flow = BoundedFlow(mesh, VISCOSITY, prescribed, SPEED)
        self.step_s, self.solver = step_s, SemiImplicit(self.flow, step_s, outflow="right")
        self._inlet, self._rim = self.flow.nodes_on("left"), self.flow.nodes_on("hole_0")
        self._images = mirror_images(self.flow.nodes, CYLINDER.y)

        x, y = (self.flow.nodes[self._rim] - (CYLINDER.x, CYLINDER.y)).T
        hats = np.zeros((len(self.flow.nodes), ACTUATORS))
        for actuator, peak in enumerate(np.eye(len(ANGLES))[1:-1]):
            hats[self._rim, actuator] = np.interp(np.arctan2(y, x) % (2 * np.pi), ANGLES, peak)
        self.actuation = sparse.kron(hats, sparse.identity(2), format="csr")  # from a command to a velocity

    def advance(self, velocity: Vector, angle: float, control: Vector) -> Step:
        """Take one time step, with the inflow at `angle` radians and the actuators at `control`."""
        prescribed, y = (self.actuation @ control).reshape(-1, 2), self.flow.nodes[self._inlet, 1]
        prescribed[self._inlet, 0] = SPEED * np.cos(angle)
        prescribed[self._inlet, 1] = SPEED * np.sin(angle) * y * (HEIGHT - y)
        return self.solver.advance(velocity, prescribed.ravel())

    def burn_in(self, angle: float) -> Step:
        """Run the flow from rest with no control, to reach the state in which an episode starts."""
        idle = np.zeros(2 * ACTUATORS)
        step = self.advance(np.zeros(self.flow.nodes.size), angle, idle)
        for _ in range(round(BURN_IN_S / self.step_s) - 1):
            step = self.advance(step.velocity, angle, idle)
        return step

    def drag(self, step: Step) -> float:
        """Return the drag of pressure and viscous stress, without the momentum of the actuators' jets."""
        return float(step.reaction[2 * self._rim].sum())

    def reflect(self, velocity: Vector) -> Vector:
        """Return a velocity's mirror image in the channel's centre line."""
        return np.ravel(velocity.reshape(-1, 2)[self._images] * (1, -1))


def reflect_control(control: Vector) -> Vector:
    return np.ravel(control.reshape(-1, 2)[::-1] * (1, -1))
