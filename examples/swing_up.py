"""An expert for Gymnasium's Pendulum-v1: pump energy in until it can coast to the top, then catch it."""

import math


def expert(observation):
    cos, sin, rate = observation
    if cos > 0.8:
        return [-10 * math.atan2(sin, cos) - 2 * rate]
    lacking = 15 * (1 - cos) - rate**2 / 2  # the energy that it needs to come to rest upright
    return [lacking * rate]
