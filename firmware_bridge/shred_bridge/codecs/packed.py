"""Pack commands as binary numbers of a given type, so that no value can wrap around or leave its limits."""

import math
from dataclasses import dataclass

import numpy as np

from shred_bridge.channels import Actuator
from shred_bridge.codecs.commands import Values
from shred_common.errors import InputError
from shred_common.toml_table import TomlTable

SCALING_KEYS = ("scale", "offset")
TOLERANCE = 1e-6  # of one count, for the rounding in a scale such as 0.1


@dataclass(frozen=True)
class Packer:
    """Turns an actuator's values into bytes. As for a sensor, value = raw * scale + offset."""

    dtype: str  # NumPy's code, with its byte order
    scale: float
    offset: float
    lowest: float  # raw
    highest: float

    @classmethod
    def from_table(
        cls, actuator: Actuator, table: TomlTable, dtype: str, bounds: tuple[int, int] | None = None
    ) -> "Packer":
        """Read an actuator's `scale` and `offset`, and refuse it unless every command that it can get fits.

        Args:
            actuator: Gives the limits and the safe value.
            table: Its entry in the rig file.
            dtype: The type of each number.
            bounds: The lowest and the highest integer, where they are not those of the type.
        """
        scale, offset = table.number("scale", 1.0), table.number("offset", 0.0)
        if scale == 0:
            table.refuse("scale is the command for one raw unit, and cannot be 0.")
        if np.dtype(dtype).kind != "f":
            info = np.iinfo(dtype)
            raw_range = table.check(_integer_range, actuator, scale, offset, bounds or (info.min, info.max))
            return cls(dtype, scale, offset, *raw_range)
        largest = float(np.finfo(dtype).max)
        if any(
            largest < abs(limit - offset) / abs(scale) < math.inf for limit in (actuator.min, actuator.max)
        ):
            table.refuse(f"its limits do not fit a {np.dtype(dtype).name}. Change them, or scale.")
        return cls(dtype, scale, offset, -largest, largest)

    def __call__(self, values: Values) -> bytes:
        raw = (values.astype(np.float64) - self.offset) / self.scale
        if self.dtype[-1] not in "fd":
            raw = np.rint(raw)
        return np.minimum(np.maximum(raw, self.lowest), self.highest).astype(self.dtype).tobytes()


def _integer_range(
    actuator: Actuator, scale: float, offset: float, bounds: tuple[int, int]
) -> tuple[int, int]:
    """Return the lowest and the highest integer that stand for a value within the actuator's limits."""
    least, most = sorted(bound * scale + offset for bound in bounds)
    holds = f"only {least:.10g} to {most:.10g} can be sent as this type"
    if math.isinf(actuator.min) or math.isinf(actuator.max):
        raise InputError(f"{holds}. Set min and max within that, or send floats.")
    low, high = sorted((limit - offset) / scale for limit in (actuator.min, actuator.max))
    if low < bounds[0] - TOLERANCE or high > bounds[1] + TOLERANCE:
        raise InputError(
            f"its limits are {actuator.min:.10g} and {actuator.max:.10g}, and {holds}. "
            "Change them, the type or scale."
        )
    safe = round((float(np.float32(actuator.safe)) - offset) / scale)  # commands are float32
    if abs(safe - (actuator.safe - offset) / scale) > TOLERANCE:
        raise InputError(
            f"its safe value, {actuator.safe:.10g}, would be sent as {safe * scale + offset:.10g}. "
            "Change safe, or scale."
        )
    return math.ceil(low - TOLERANCE), math.floor(high + TOLERANCE)
