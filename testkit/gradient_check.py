"""The Taylor test: J(x + hd) − J(x) − h g·d shrinks as h² if the gradient g is right, and else as h."""

import numpy as np


def taylor_orders(objective, point, direction, halvings=4):
    """Return the remainder's order at each halving of `direction`. `objective` gives (cost, gradient)."""
    cost, gradient = objective(point)
    slope = np.vdot(gradient, direction)
    sizes = 0.5 ** np.arange(halvings + 1)
    remainders = np.abs([objective(point + size * direction)[0] - cost - size * slope for size in sizes])
    return np.log2(remainders[:-1] / remainders[1:])
