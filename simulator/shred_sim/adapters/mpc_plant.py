"""`DoMpcPlant`: a do-mpc controller and its simulator as a plant with an expert."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from shred_common.errors import InputError, suggest
from shred_sim.plant import Plant, Vector


class MpcState(NamedTuple):
    """The simulator's state, and the two inputs before it."""

    x: Vector
    u: Vector
    u_before: Vector


class DoMpcPlant(Plant[MpcState]):
    """A plant whose expert is your do-mpc controller, and whose dynamics are your do-mpc simulator.

    Make one in a file, and name it as "FILE.py:NAME". The controller and the simulator are reset for each
    episode. Within one, the controller is warm-started from step to step, and told which input was applied.

    The rest is taken from the controller. The limits are the bounds of its inputs, and the cost is its stage
    cost `lterm` with its penalty on changes. For each state with bounds and each nonlinear constraint,
    reports give the mean amount by which it was broken: the policy cannot promise to keep them.

    Args:
        mpc: A `do_mpc.controller.MPC`, after its `setup()`. Its `u0` is the input before the first step.
        simulator: A `do_mpc.simulator.Simulator` of the same model and time step, after its `setup()`.
        sensors: The states that the policy may read. The expert sees all of them.
        start: For each state, its first value, or the range from which an episode draws that.
        steps: The length of an episode.
        time_unit_s: The seconds in the model's unit of time, such as 3600 for a model in hours.

    Raises:
        InputError: A name is not a state of the model, a state has no start, or the time steps differ.
    """

    reusable = True  # setting a controller up takes as long as an episode, so `start` clears it instead

    def __init__(
        self,
        mpc: Any,
        simulator: Any,
        sensors: Sequence[str],
        start: Mapping[str, float | Sequence[float]],
        steps: int,
        time_unit_s: float = 1.0,
    ) -> None:
        self._mpc, self._simulator = mpc, simulator
        self._states = [_plain_name(label) for label in mpc.model.x.labels()]
        for name in (*sensors, *start):
            if name not in self._states:
                raise InputError(
                    f'DoMpcPlant: the model has no state "{name}". {suggest(name, self._states)}'
                )
        if lacking := [name for name in self._states if name not in start]:
            raise InputError(f'DoMpcPlant: start has no "{lacking[0]}". Give its first value, or a range.')
        if mpc.settings.t_step != simulator.settings.t_step:
            raise InputError("DoMpcPlant: the controller and the simulator differ in t_step. Give them one.")
        self.sensors, self.steps, self.period_s = list(sensors), steps, mpc.settings.t_step * time_unit_s
        self._sensed = [self._states.index(name) for name in sensors]
        self._starts = np.array([np.broadcast_to(start[name], 2) for name in self._states], float)
        # do-mpc has no public way to read all of these at once.
        self.command_limits = list(zip(_row(mpc._u_lb).tolist(), _row(mpc._u_ub).tolist(), strict=True))
        self.control_size, self._scales = len(self.command_limits), _row(mpc._u_scaling)
        self._low, self._high = _row(mpc._x_lb), _row(mpc._x_ub)
        self._first_input = _row(mpc.u0).clip(*np.transpose(self.command_limits))
        model, casadi = mpc.model, inspect.getmodule(type(mpc.lterm_fun))
        assert casadi
        constraints = [each for each in mpc.nl_cons_list if each["expr_name"] != "default"]
        self._constraints = [each["expr_name"] for each in constraints]
        excesses = casadi.vertcat(*(casadi.mmax(each["expr"] - each["ub"]) for each in constraints), 0)
        self._excesses = casadi.Function(
            "excesses", [model.x, model.u, model.z, model.tvp, model.p], [excesses]
        )

    def scenario(self, rng: np.random.Generator) -> Vector:
        return np.asarray(rng.uniform(*self._starts.T))

    def start(self, scenario: Vector) -> MpcState:
        self._mpc.reset_history()
        self._simulator.reset_history()
        self._mpc.flags["initial_run"] = False  # or the last episode's multipliers would be its first guess
        self._mpc.x0 = self._simulator.x0 = scenario.copy()
        self._mpc.u0 = self._first_input.copy()
        self._mpc.set_initial_guess()
        self._simulator.set_initial_guess()
        return MpcState(scenario, self._first_input, self._first_input)

    def sense(self, state: MpcState) -> Vector:
        return state.x[self._sensed]

    def expert_observation(self, state: MpcState) -> Vector:
        return state.x.copy()

    def expert(self, state: MpcState) -> Vector:
        self._mpc.u0 = state.u.copy()
        return np.ravel(self._mpc.make_step(state.x[:, None]))

    def step(self, state: MpcState, control: Vector) -> MpcState:
        self._simulator.make_step(np.array(control, float)[:, None])
        return MpcState(_row(self._simulator.x0), np.array(control, float), state.u)

    def cost(self, state: MpcState) -> float:
        mpc, (x, u, *others) = self._mpc, self._arguments(state)
        if mpc.flags.get("rterm_fun"):
            changes = float(mpc.rterm_fun(x, u, state.u_before / self._scales, *others))
        else:
            changes = float(_row(mpc.rterm_factor) @ ((u - state.u_before) / self._scales) ** 2)
        return (float(mpc.lterm_fun(x, u, *others)) + changes) / self.period_s

    def measures(self, state: MpcState) -> dict[str, float]:
        beyond = zip(self._states, np.maximum(self._low - state.x, state.x - self._high), strict=True)
        excesses = zip(
            self._constraints, self._excesses(*self._arguments(state)).full().ravel(), strict=False
        )
        return {
            f"{name} beyond its limit": max(float(x), 0.0) for name, x in (*beyond, *excesses) if x > -np.inf
        }

    def _arguments(self, state: MpcState) -> tuple[Any, ...]:
        simulator = self._simulator
        return state.x, state.u, simulator.z0, simulator.tvp_fun(simulator.t0), simulator.p_fun(simulator.t0)


def _row(structure: Any) -> Vector:
    return np.array(structure.cat, float).ravel()


def _plain_name(label: str) -> str:
    """CasADi's "[T,0]" as "T", and "[x,2]" as "x[2]"."""
    name, _, index = label.strip("[]").rpartition(",")
    return name if index == "0" else f"{name}[{index}]"
