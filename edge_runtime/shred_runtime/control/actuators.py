"""Turns the policy's coefficients into each actuator's values, within its range and slew limits."""

import logging
import math
from collections.abc import Container, Mapping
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

MAX_COMMAND = 1e30  # far beyond any command, and well within float32
MAX_WARMED_WIDTH = 1024  # values. A wider field would not stay in the cache
FADE_STEPS = 10

log = logging.getLogger(__name__)


class Actuators:
    """All of a rig's actuators, and the last values that each was given.

    Args:
        bundle: Gives the control outputs and their POD bases.
        rigfile: Without one, each control output is one actuator, with no limits and a safe value of 0.
        decoders: An engine's own decoders, by output, where it has faster ones than NumPy.

    Attributes:
        widths: How many values each actuator takes.

    Raises:
        InputError: The rig file's sensors or actuators do not fit the bundle.
    """

    def __init__(
        self, bundle: Bundle, rigfile: RigFile | None, decoders: Mapping[str, Decoder] | None = None
    ) -> None:
        controls = {output.name: output for output in bundle.manifest.controls}
        actuators = [Actuator(name, link="", output=name) for name in controls]
        if rigfile is not None:
            _check_sensors(bundle, rigfile)
            _check_actuators(bundle, rigfile, controls)
            actuators = list(rigfile.actuators.values())
        self.outputs = {a.name: _LimitedOutput(a, bundle, decoders or {}) for a in actuators}
        self.widths = {name: output.width for name, output in self.outputs.items()}
        self.max_norm = MAX_COMMAND / float(np.max([1.0, *(output.gain for output in self.outputs.values())]))
        self._period_s = bundle.manifest.period_s
        self._steps_to_fade = 0

    def command(
        self, coefficients: Float32, elapsed_s: float = np.inf, behind: Container[str] = ()
    ) -> dict[str, Float32] | None:
        """Each actuator's values, or None if a coefficient is not finite or could overflow them.

        Args:
            coefficients: Those of every control output, side by side.
            elapsed_s: Since the last command. An early tick may slew only for that long, and a late one only
                for a period.
            behind: The actuators whose last command has not left. This one may replace it, so it may slew no
                further.
        """
        if not math.hypot(*coefficients.tolist()) < self.max_norm:  # so that no value can overflow
            return None
        elapsed_s = min(elapsed_s, self._period_s)
        if self._steps_to_fade:
            self._steps_to_fade -= 1
        share = 1 - self._steps_to_fade / FADE_STEPS
        self._coefficients, self._commands = (
            coefficients,
            {
                name: output.move(coefficients, 0.0 if name in behind else elapsed_s, share)
                for name, output in self.outputs.items()
            },
        )
        return self._commands

    def fade_in_next(self) -> None:
        """Make the next commands go from the safe values to the policy's in `FADE_STEPS` equal steps."""
        self._steps_to_fade = FADE_STEPS

    def note_applied(self, commands: Mapping[str, Float32]) -> None:
        """Say what the actuators were really given, where that was not the last `command`."""
        self._commands = {**self._commands, **commands}

    def shortfall(self) -> Float32:
        """What the last `command` gave the actuators, less what the policy asked for, as coefficients."""
        shortfall = np.zeros_like(self._coefficients)
        for name, output in self.outputs.items():
            output.add_difference(shortfall, self._commands[name], self._coefficients)
        return shortfall

    def warm_cache(self, coefficients: Float32) -> None:
        """Do the work of `command` on copies, to bring it into the CPU's cache. Nothing changes."""
        if math.hypot(*coefficients.tolist()) < self.max_norm:
            for output in self.outputs.values():
                if output.width <= MAX_WARMED_WIDTH:
                    copy(output).move(coefficients, self._period_s)

    def safe(self) -> dict[str, Float32]:
        """Each actuator's safe values. They ignore the slew limit, which then counts from them."""
        return {name: output.move_to_safe() for name, output in self.outputs.items()}


class Limiter:
    """One actuator's range, slew limit and safe values, and the last values that it was given."""

    def __init__(self, actuator: Actuator, width: int) -> None:
        self.min, self.max = -_round_down(-actuator.min), _round_down(actuator.max)
        self._bounded = bool(np.isfinite([actuator.min, actuator.max]).any())
        self.slew = actuator.slew
        self.safe = np.full(width, actuator.safe, np.float32).clip(self.min, self.max)
        self._last = self.safe

    def saturate(self, values: Float32) -> Float32:
        return np.minimum(np.maximum(values, self.min), self.max) if self._bounded else values

    def limit(self, values: Float32, elapsed_s: float) -> Float32:
        """Saturate the values, then limit their change since the last call."""
        values = self.saturate(values)
        if self.slew < np.inf:
            # In float64, and rounded towards the last command, so that rounding cannot exceed the limit.
            last, max_change = self._last.astype(np.float64), self.slew * elapsed_s
            values = np.minimum(np.maximum(values, last - max_change), last + max_change).astype(np.float32)
            np.nextafter(values, self._last, out=values, where=abs(values - last) > max_change)
            self._last = values.copy()
        return values

    def move_to_safe(self) -> Float32:
        self._last = self.safe
        return self.safe.copy()


class _LimitedOutput(OutputMap, Limiter):
    """One actuator's part of an output, within its limits."""

    def __init__(self, actuator: Actuator, bundle: Bundle, decoders: Mapping[str, Decoder]) -> None:
        OutputMap.__init__(self, actuator, bundle, bundle.manifest.controls, decoders)
        Limiter.__init__(self, actuator, self.width)

    def move(self, coefficients: Float32, elapsed_s: float, share: float = 1.0) -> Float32:
        values = self.decode(coefficients)
        if share < 1:
            values = self.safe + np.float32(share) * (values - self.safe)
        return self.limit(values, elapsed_s)


def _round_down(limit: float) -> np.float32:
    """The largest float32 that does not exceed `limit`."""
    nearest = np.float32(limit)
    return nearest if float(nearest) <= limit else np.float32(np.nextafter(nearest, np.float32(-np.inf)))


def _check_sensors(bundle: Bundle, rigfile: RigFile) -> None:
    """Refuse a rig file whose sensors are not exactly the bundle's inputs."""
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
