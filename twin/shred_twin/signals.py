"""A rig's logs as arrays, and the part that each of their columns plays in a twin."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shred_common.arrays import Float64


class Log(NamedTuple):
    """One unbroken recording, in the user's units."""

    readings: Float64  # (rows, sensors)
    commands: Float64  # (rows, controls): what the logged controller asked for
    applied: Float64  # (rows, controls): what the plant got

    @property
    def rows(self) -> int:
        return len(self.readings)

    def part(self, start: int, stop: int | None = None) -> "Log":
        return Log(*(array[start:stop] for array in self))


class Scaling(NamedTuple):
    """The mean and the standard deviation of each of some signals."""

    offset: Float64
    scale: Float64

    @classmethod
    def of(cls, values: Float64) -> "Scaling":
        spread = values.std(axis=0)
        return cls(values.mean(axis=0), np.where(np.ptp(values, axis=0) > 0, spread, 1.0))

    def scaled(self, values: Float64) -> Float64:
        return (values - self.offset) / self.scale

    def unscaled(self, values: Float64) -> Float64:
        return values * self.scale + self.offset

    def pick(self, columns: list[int]) -> "Scaling":
        return Scaling(self.offset[columns], self.scale[columns])


@dataclass(frozen=True)
class Signals:
    """The columns of the logs. A reading that is not an output is *external*: it is replayed from a log.

    The lists of numbers are indices into `sensors`.
    """

    sensors: list[str]
    controls: list[str]  # one name for each value
    outputs: list[int]  # the readings that respond to the commands
    disturbances: list[int]  # external readings that act on the plant, such as a measured load
    tracked: list[int]  # the outputs that should follow a set point
    setpoints: list[int]  # the set point of each of those
    reading: Scaling
    command: Scaling
    low: Float64  # (controls,): where the actuators saturate, or -inf
    high: Float64

    @property
    def external(self) -> list[int]:
        return [index for index in range(len(self.sensors)) if index not in self.outputs]

    @property
    def regulated(self) -> list[int]:
        """The readings that `errors` gives the error of."""
        return self.tracked or self.outputs

    @property
    def setpoint_names(self) -> dict[str, str]:
        """The set point of each tracked reading."""
        return dict(zip(self.names(self.tracked), self.names(self.setpoints), strict=True))

    def names(self, indices: list[int]) -> list[str]:
        return [self.sensors[index] for index in indices]

    def errors(self, readings: Float64) -> Float64:
        """Each tracked reading less its set point. With no set points, each output less its logged mean."""
        targets = readings[..., self.setpoints] if self.tracked else self.reading.offset[self.outputs]
        return readings[..., self.regulated] - targets

    def limited(self, commands: Float64) -> Float64:
        return np.minimum(np.maximum(commands, self.low), self.high)

    def model_outputs(self, readings: Float64) -> Float64:
        """The outputs, as `Dynamics` takes them."""
        return self.reading.scaled(readings)[..., self.outputs]

    def model_inputs(self, applied: Float64, readings: Float64) -> Float64:
        """The inputs of `Dynamics`: the commands, and then the measured disturbances."""
        commands = self.command.scaled(applied)
        if not self.disturbances:
            return commands
        return np.concatenate([commands, self.reading.scaled(readings)[..., self.disturbances]], axis=-1)
