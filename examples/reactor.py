"""A stirred reactor (A → B → C, 2A → D) under do-mpc's nonlinear MPC. The policy reads only temperatures.

The constants are those of Klatt and Engell's benchmark. Time is in hours, and temperatures are in °C.
"""

import do_mpc
from casadi import exp

from shred_edge import DoMpcPlant

model = do_mpc.model.Model("continuous")
a, b, inside, jacket = (model.set_variable("_x", name) for name in ("a", "b", "inside", "jacket"))
feed, cooling = (model.set_variable("_u", name) for name in ("feed", "cooling"))
k, k_side = 1.287e12 * exp(-9758.3 / (inside + 273.15)), 9.043e9 * exp(-8560 / (inside + 273.15))
heat = (11 * k * b - 4.2 * k * a + 41.85 * k_side * a**2) / 2.812
model.set_rhs("a", feed * (5.1 - a) - k * a - k_side * a**2)
model.set_rhs("b", k * (a - b) - feed * b)
model.set_rhs("inside", heat + feed * (130 - inside) + 30.8 * (jacket - inside))
model.set_rhs("jacket", (cooling + 866.9 * (inside - jacket)) / 10)
model.setup()

mpc = do_mpc.controller.MPC(model)
mpc.set_param(n_horizon=20, t_step=0.005)
mpc.settings.supress_ipopt_output()
mpc.set_objective(mterm=(b - 0.6) ** 2, lterm=(b - 0.6) ** 2)
mpc.set_rterm(feed=0.1, cooling=1e-3)
for name, low, high, scale in ("feed", 5, 100, 100), ("cooling", -8500, 0, 2000):
    mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = low, high
    mpc.scaling["_u", name] = scale
mpc.scaling["_x", "inside"] = mpc.scaling["_x", "jacket"] = 100
mpc.set_nl_cons("temperature", inside, ub=140, soft_constraint=True, penalty_term_cons=100)
mpc.setup()

simulator = do_mpc.simulator.Simulator(model)
simulator.set_param(t_step=0.005)
simulator.setup()

start = {"a": (0, 0.4), "b": (0, 0.1), "inside": (115, 139), "jacket": (110, 135)}  # nearly empty of both
Reactor = DoMpcPlant(mpc, simulator, ["inside", "jacket"], start, steps=20, time_unit_s=3600)
