"""Two coupled heaters, each under a PI controller, with the constants of the TCLab teaching kit.

    dH₁/dt = (200/5720) (Q₁ + load) + (room − H₁)/20 − (H₁ − H₂)/100        dT₁/dt = (H₁ − T₁)/140
    dH₂/dt = (100/5720) Q₂          + (room − H₂)/20 + (H₁ − H₂)/100        dT₂/dt = (H₂ − T₂)/140

H are the heaters' temperatures and T the thermometers', in °C. Q is in percent, and time in seconds.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from shred_sim.plant import Plant, Vector

ROOM_C = 21.0
RESOLUTION_C, NOISE_C = 0.3223, 0.043  # of a reading
GAINS, RESET_TIME_S = np.array([8.0, 14.0]), 150.0  # of the PI controllers, in %/°C
LOWEST_TARGETS, HIGHEST_TARGETS = (33.0, 32.0), (55.0, 44.0)
HOLD_STEPS = (60, 85)  # between changes of the set points: five to seven minutes


@dataclass(frozen=True)
class HeaterState:
    """The heaters, their set points and the expert's integrators at one step."""

    scenario: Vector  # a seed for the set points and the noise, the load on heater 1, and the room's warmth
    step: int
    temperatures: Vector  # H₁, H₂, T₁, T₂
    reading: Vector  # T₁ and T₂, as measured
    targets: Vector
    next_change: int  # the step at which the set points change
    integrals: Vector  # the expert's memory


class Heater(Plant[HeaterState]):
    """Its expert integrates. Drawn scenarios have no load and a room at 21 °C, so those can test a policy."""

    period_s, steps = 5.0, 240
    sensors, control_size = ("T1", "T2", "SP1", "SP2"), 2
    episodes = (10, 0)

    def __init__(self, preset: str = "quick") -> None:
        self.training = {"setpoints": {"T1": "SP1", "T2": "SP2"}}
        rates = np.zeros((7, 7))  # of the temperatures, from those, Q₁, Q₂ and the room
        rates[0] = [-0.06, 0.01, 0, 0, 200 / 5720, 0, 0.05]
        rates[1] = [0.01, -0.06, 0, 0, 0, 100 / 5720, 0.05]
        rates[2:4, :4] = np.array([[1, 0, -1, 0], [0, 1, 0, -1]]) / 140
        self._transition = expm(rates * self.period_s)[:4]

    def scenario(self, rng: np.random.Generator) -> Vector:
        return np.array([rng.integers(2**31), 0.0, ROOM_C])

    def start(self, scenario: Vector) -> HeaterState:
        return self._observed(scenario, 0, np.full(4, scenario[2]), np.zeros(2), 0, np.zeros(2))

    def sense(self, state: HeaterState) -> Vector:
        return np.concatenate([state.reading, state.targets])

    def expert(self, state: HeaterState) -> Vector:
        return self._unlimited_command(state).clip(0, 100)

    def step(self, state: HeaterState, control: Vector) -> HeaterState:
        _, load, room = state.scenario
        inputs = [*(control.clip(0, 100) + np.array([load, 0])), room]
        temperatures = self._transition @ np.concatenate([state.temperatures, inputs])
        errors, wanted = state.targets - state.reading, self._unlimited_command(state)
        winding_up = (wanted - wanted.clip(0, 100)) * errors > 0
        integrals = state.integrals + np.where(winding_up, 0, GAINS * errors * self.period_s / RESET_TIME_S)
        return self._observed(
            state.scenario, state.step + 1, temperatures, state.targets, state.next_change, integrals
        )

    def cost(self, state: HeaterState) -> float:
        """The mean absolute tracking error."""
        return float(abs(state.targets - state.temperatures[2:]).mean())

    def _unlimited_command(self, state: HeaterState) -> Vector:
        return np.asarray(GAINS * (state.targets - state.reading) + state.integrals)

    def _observed(
        self,
        scenario: Vector,
        step: int,
        temperatures: Vector,
        targets: Vector,
        next_change: int,
        integrals: Vector,
    ) -> HeaterState:
        """The state at a step, with its reading drawn, and its set points if they are due to change."""
        rng = np.random.default_rng([int(scenario[0]), step])
        reading = np.floor((temperatures[2:] + rng.normal(0, NOISE_C, 2)) / RESOLUTION_C) * RESOLUTION_C
        if step == next_change:
            targets = rng.uniform(LOWEST_TARGETS, HIGHEST_TARGETS).round(1)
            next_change += int(rng.integers(*HOLD_STEPS))
        return HeaterState(scenario, step, temperatures, reading, targets, next_change, integrals)
