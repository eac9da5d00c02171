"""`ObservedPlant`, for a simulator that shows its expert more than the policy may read."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from shred_common.errors import InputError, suggest
from shred_sim.plant import Plant, State, Vector


class ObservedPlant(Plant[State]):
    """Its observation begins with a value for each of `offered`. The policy reads all of those, or some."""

    def __init__(self, offered: Sequence[str]) -> None:
        self.offered = self.sensors = list(offered)
        self._places = list(range(len(offered)))

    @abstractmethod
    def expert_observation(self, state: State) -> Vector: ...

    def sense(self, state: State) -> Vector:
        return np.array(self.expert_observation(state), float)[self._places]

    def choose_sensors(self, chosen: Sequence[str]) -> None:
        for sensor in chosen:
            if sensor not in self.offered or chosen.count(sensor) > 1:
                fix = "Name it once." if sensor in self.offered else suggest(sensor, self.offered)
                raise InputError(f'The plant cannot give the policy the sensor "{sensor}". {fix}')
        self.sensors, self._places = list(chosen), [self.offered.index(sensor) for sensor in chosen]
        pairs = self.training.get("setpoints", {}).items()
        self.training = {**self.training, "setpoints": {a: b for a, b in pairs if {a, b} <= set(chosen)}}
