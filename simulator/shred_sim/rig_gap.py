"""How a real rig may differ from its simulator: noise, rounding, bias, delay and gain error."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from shred_sim.plant import Vector


@dataclass(frozen=True)
class RigGap:
    """The differences to simulate. The first three have a value for each sensor, in its own units.

    Attributes:
        noise: The standard deviation of white noise.
        resolution: The step to which a reading is rounded, or 0.
        bias: Each episode draws a constant error between minus and plus this.
        delay: Each episode draws its delay between these two numbers of steps. The controller is not told.
        gain_error: Each episode scales each command by a factor between 1 minus and 1 plus this.
        setpoints: The positions of the sensors that are set points, which are never late.
    """

    noise: tuple[float, ...]
    resolution: tuple[float, ...]
    bias: tuple[float, ...]
    delay: tuple[int, int] = (0, 0)
    gain_error: float = 0.0
    setpoints: tuple[int, ...] = ()

    def draw(self, rng: np.random.Generator, control_size: int = 0) -> "EpisodeGap":
        return EpisodeGap(self, rng, control_size)


class EpisodeGap:
    """One draw of a `RigGap`.

    Attributes:
        gains: The factor on each command. The values of a wide field share one.
    """

    def __init__(self, gap: RigGap, rng: np.random.Generator, control_size: int) -> None:
        self._gap, self._rng = gap, rng
        self._bias = rng.uniform(-1, 1, len(gap.bias)) * gap.bias
        self._recent: deque[Vector] = deque(maxlen=1 + int(rng.integers(gap.delay[0], gap.delay[1] + 1)))
        self.gains = 1 + gap.gain_error * rng.uniform(-1, 1, control_size if control_size <= 16 else 1)

    def measure(self, reading: Vector) -> Vector:
        """What the rig would read at the next step of the episode, where the simulator reads this."""
        gap, prompt = self._gap, list(self._gap.setpoints)
        self._recent.append(reading)
        late = self._recent[0].copy()
        late[prompt] = reading[prompt]
        measured, steps = self._rng.normal(late + self._bias, gap.noise), np.array(gap.resolution)
        return np.where(steps > 0, np.rint(measured / np.where(steps > 0, steps, 1)) * steps, measured)
