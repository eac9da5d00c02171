"""From a policy's coefficients to the values that each actuator may be sent. No clock and no I/O."""

import logging
import math
from collections.abc import Mapping
from copy import copy

import numpy as np

from shred_bridge.channels import Actuator
from shred_bridge.config.model import RigFile
from shred_common.arrays import Float32
from shred_common.errors import InputError, suggest
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import Output
from shred_runtime.control.output_map import OutputMap, check_output_map
from shred_runtime.inference.engines.base import Decoder

LARGEST = 1e30  # far beyond any command, and well within float32
NARROW = 1024  # values

log = logging.getLogger(__name__)


class Actuators:
    """Without a rig file, each control output is one actuator, with no limits and a safe value of 0."""

    def __init__(
        self, bundle: Bundle, rigfile: RigFile | None, decoders: Mapping[str, Decoder] | None = None
    ) -> None:
        controls = {output.name: output for output in bundle.manifest.controls}
        actuators = [Actuator(name, link="", output=name) for name in controls]
        if rigfile is not None:
            _check_sensors(bundle, rigfile)
            _check_actuators(bundle, rigfile, controls)
            actuators = list(rigfile.actuators.values())
        self._drives = {a.name: _Drive(a, bundle, decoders or {}) for a in actuators}
        self.widths = {name: drive.width for name, drive in self._drives.items()}
        self._largest = LARGEST / float(np.max([1.0, *(drive.gain for drive in self._drives.values())]))
        self.resting = True  # the last values given were the safe ones
        self._period_s = bundle.manifest.period_s

    def command(self, coefficients: Float32, elapsed_s: float = np.inf) -> dict[str, Float32]:
        """`coefficients`: those of every control output, side by side. If any is wild or not finite, safe.

        An early tick may slew only for the time that has elapsed, and a late one only for a period.
        """
        if not math.hypot(*coefficients.tolist()) < self._largest:  # so that no value can overflow
            return self.safe()
        self.resting, elapsed_s = False, min(elapsed_s, self._period_s)
        return {name: drive.move(coefficients, elapsed_s) for name, drive in self._drives.items()}

    def warm_cache(self, coefficients: Float32) -> None:
        """The work of `command`, on copies. A wide field would not stay in the cache, and is left out."""
        if math.hypot(*coefficients.tolist()) < self._largest:
            for drive in self._drives.values():
                if drive.width <= NARROW:
                    copy(drive).move(coefficients, self._period_s)

    def safe(self) -> dict[str, Float32]:
        """At once, whatever the slew limit, which then counts from here."""
        self.resting = True
        return {name: drive.rest() for name, drive in self._drives.items()}


class _Drive(OutputMap):
    def __init__(self, actuator: Actuator, bundle: Bundle, decoders: Mapping[str, Decoder]) -> None:
        super().__init__(actuator, bundle, bundle.manifest.controls, decoders)
        self._min, self._max = -_at_most(-actuator.min), _at_most(actuator.max)
        self._bounded = bool(np.isfinite([actuator.min, actuator.max]).any())
        self._slew = actuator.slew
        self._safe = np.full(self.width, actuator.safe, np.float32).clip(self._min, self._max)
        self._last = self._safe

    def move(self, coefficients: Float32, elapsed_s: float) -> Float32:
        values = self.decode(coefficients)
        if self._bounded:
            values = np.minimum(np.maximum(values, self._min), self._max)
        if self._slew < np.inf:
            # In float64, and rounded towards the last command, so that rounding cannot exceed the limit.
            last, stride = self._last.astype(np.float64), self._slew * elapsed_s
            values = np.minimum(np.maximum(values, last - stride), last + stride).astype(np.float32)
            np.nextafter(values, self._last, out=values, where=abs(values - last) > stride)
            self._last = values.copy()
        return values

    def rest(self) -> Float32:
        self._last = self._safe
        return self._safe.copy()


def _at_most(limit: float) -> np.float32:
    nearest = np.float32(limit)
    return nearest if float(nearest) <= limit else np.float32(np.nextafter(nearest, np.float32(-np.inf)))


def _check_sensors(bundle: Bundle, rigfile: RigFile) -> None:
    inputs = bundle.manifest.sensors
    unwired = [name for name in inputs if name not in rigfile.sensors]
    for name in rigfile.sensors:
        if name not in inputs:
            fix = suggest(name, unwired) if unwired else "Remove it; `field` and `columns` skip a column."
            raise InputError(f'{rigfile.path}: sensor "{name}" is not an input of {bundle.path}. {fix}')
    if unwired:
        raise InputError(
            f'{rigfile.path}: has no sensor "{unwired[0]}", which {bundle.path} needs. Add it to [sensors].'
        )


def _check_actuators(bundle: Bundle, rigfile: RigFile, controls: dict[str, Output]) -> None:
    for actuator in rigfile.actuators.values():
        check_output_map(f'{rigfile.path}: actuator "{actuator.name}"', actuator, bundle, "control")
    driven = {actuator.output for actuator in rigfile.actuators.values()}
    for name in sorted(controls.keys() - driven):
        log.warning('%s: no actuator takes "%s", so it is worked out and not sent.', rigfile.path, name)
