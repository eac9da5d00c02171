"""The rate of cost, ½∫‖∇v‖² + ½∫‖u‖² + 0.1 ∫|∂u/∂s|₁, as two parts that each come with their gradient."""

import numpy as np

from shred_sim.plant import Vector
from shred_sim.plants.cylinder.flow import PITCH, Channel

ROUGHNESS = 0.1
ROUNDING = 0.5  # the difference between neighbouring actuators below which |·| is rounded off


def flow_cost(channel: Channel, velocity: Vector) -> tuple[float, Vector]:
    """Return ½∫‖∇v‖², and its gradient in the velocity."""
    gradient = channel.flow.stiffness @ velocity
    return float(velocity @ gradient) / 2, gradient


def control_cost(controls: Vector) -> tuple[float, Vector]:
    """Return the cost of size and roughness, summed over (steps, control_size), and its gradient."""
    jumps = np.diff(controls.reshape(len(controls), -1, 2), axis=1, prepend=0, append=0)
    sizes = np.hypot(jumps, ROUNDING)
    cost = PITCH * np.sum(controls**2) / 2 + ROUGHNESS * np.sum(sizes - ROUNDING)
    return float(cost), PITCH * controls - ROUGHNESS * np.diff(jumps / sizes, axis=1).reshape(controls.shape)
