"""What a user's rig file says of its sensors, actuators and safety, applied to a simulated plant."""

import math
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from itertools import accumulate
from typing import Any

import numpy as np

from shred_bridge.config.model import RigFile
from shred_common.errors import InputError
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.actuators import Actuators
from shred_sim.plant import Vector

SENSOR_KEYS = ("scale", "offset", "valid", "hold", "screen", "budget")
ACTUATOR_KEYS = ("index", "min", "max", "slew", "safe")


class RigUnderTest:
    """A rig file without its links. The plant stands in for its devices, and no incumbent is there.

    Attributes:
        rigfile: For a supervisor.
        widths: How many values each actuator takes.

    Raises:
        InputError: The rig file does not fit the bundle, or a plant cannot take its commands.
    """

    def __init__(self, bundle: Bundle, rigfile: RigFile) -> None:
        manifest = bundle.manifest
        actuators = {name: replace(each, encoding="json") for name, each in rigfile.actuators.items()}
        safety = replace(rigfile.safety, fallback="safe")
        self.rigfile = RigFile(rigfile.path, {}, rigfile.sensors, actuators, safety)
        self.widths = Actuators(bundle, self.rigfile).widths
        sensors = [rigfile.sensors[name] for name in manifest.sensors]
        self._scale, self._offset = np.transpose([(sensor.scale, sensor.offset) for sensor in sensors])
        self._low, self._high = np.transpose([sensor.valid for sensor in sensors])

        *starts, self._size = accumulate((output.size for output in manifest.controls), initial=0)
        start_of = dict(zip(manifest.control_ranks, starts, strict=True))
        self._places: list[int] = []
        for name, actuator in actuators.items():
            places = [start_of[actuator.output] + i for i in actuator.index or range(self.widths[name])]
            if actuator.weights or not set(places).isdisjoint(self._places):
                raise InputError(
                    f'{rigfile.path}: actuator "{name}" takes a sum of values, or values that another takes, '
                    "and the plant has no input for that. Test a copy of the rig file without it."
                )
            self._places += places
        if not self._places:
            raise InputError(f"{rigfile.path}: has no actuators, so there is no loop to test. Add them.")

    def raw(self, reading: Vector) -> Vector:
        """What the devices would send for this reading, before the rig file's scale and offset."""
        return np.asarray((reading - self._offset) / self._scale)

    def valid(self, reading: Vector) -> Vector:
        """The reading as a link would pass it on, without the values that are out of their range."""
        return np.where((self._low <= reading) & (reading <= self._high), reading, np.nan)

    def control(self, commands: Vector) -> Vector:
        """The plant's input, from every actuator's values in order. What no actuator takes stays at zero."""
        control = np.zeros(self._size)
        control[self._places] = commands
        return control

    def on_links(self, wiring: Mapping[str, Any]) -> dict[str, Any]:
        """The tables of a rig file that has these settings, and the links and addresses of `wiring`."""
        sensors, actuators = {}, {}
        for name, address in wiring["sensors"].items():
            sensor = self.rigfile.sensors[name]
            address = {key: value for key, value in address.items() if key != "stamp" or not sensor.hold}
            sensors[name] = address | _changed(sensor, SENSOR_KEYS)
        for name, address in wiring["actuators"].items():
            actuator = self.rigfile.actuators[name]
            actuators[name] = address | {"output": actuator.output} | _changed(actuator, ACTUATOR_KEYS)
        safety = _changed(self.rigfile.safety, ("budget", "resume"))
        safety["trips"] = [
            {key: value for key, value in asdict(trip).items() if value not in (None, math.inf, -math.inf)}
            for trip in self.rigfile.safety.trips
        ]
        return {**wiring, "sensors": sensors, "actuators": actuators, "safety": safety}


def _changed(settings: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    """Those of a dataclass's `keys` that do not have their default value."""
    values = ((each, getattr(settings, each.name)) for each in fields(settings) if each.name in keys)
    return {each.name: value for each, value in values if value != each.default}
