"""The controller as a Python object."""

from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from shred_common.arrays import Float32, Float64
from shred_common.errors import InputError
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_runtime.inference.pod_decoding import PodDecoder, joint_decoder
from shred_runtime.inference.policy_runner import PolicyRunner


class Controller:
    """Readings in, commands out, with no clock and no I/O. Call it once every `period_s`.

    It applies no actuator limits: those belong to a rig.
    """

    def __init__(self, runner: PolicyRunner) -> None:
        self._runner = runner
        self._manifest = runner.bundle.manifest
        self._shape = (len(self._manifest.sensors),)
        self._decode = joint_decoder(runner, self._manifest.controls)

    @classmethod
    def load(cls, path: str | PathLike[str], precision: str = "auto", engine: str = "auto") -> "Controller":
        """Open a bundle, and prove on this machine that it gives the numbers that torch gave.

        precision: "auto", "float32" or "int8". engine: "auto", "litert", "tflite-runtime",
        "onnxruntime" or "numpy".
        """
        return cls(load_verified_runner(Bundle.load(Path(path)), precision, engine))

    def step(self, reading: ArrayLike) -> Float32:
        """`act`, then `advance`."""
        command = self.act(reading)
        self._runner.advance()
        return command

    def act(self, reading: ArrayLike) -> Float32:
        """The command for one reading of each sensor, with NaN for any that is missing.

        The command holds the values of `controls`, one after another.
        """
        values = np.asarray(reading, np.float64)
        if values.shape != self._shape:
            raise InputError(
                f"{self._runner.bundle.path}: a reading holds one value for each of "
                f"{', '.join(self.sensors)}, but this has shape {values.shape}. Give NaN for a missing one."
            )
        return self._decode(self._runner.act(values.tolist()))

    def advance(self) -> None:
        """Take the last reading into the window and forecast the next. Send the command first."""
        self._runner.advance()
        self._runner.warm_cache(
            self._manifest.padding
        )  # since that has pushed act's weights out of the cache

    def reset(self) -> None:
        """Start a new episode."""
        self._runner.reset()

    def estimate(self) -> dict[str, Float32]:
        """Each of `estimates`, such as the state, at the step last advanced. It costs `act` nothing."""
        if not self._manifest.estimates:
            return {}
        return self._estimates(self._runner.estimate(self._runner.snapshot().latent)[0])

    @property
    def forecast(self) -> Float64:
        """The reading expected next, which stands in for any sensor that is then missing."""
        return np.array(self._runner.forecast)

    @property
    def sensors(self) -> tuple[str, ...]:
        return tuple(self._manifest.sensors)

    @property
    def controls(self) -> dict[str, int]:
        """The name of each control, and how many values it has."""
        return {output.name: output.size for output in self._manifest.controls}

    @property
    def estimates(self) -> dict[str, int]:
        return {output.name: output.size for output in self._manifest.estimates}

    @property
    def period_s(self) -> float:
        return self._manifest.period_s

    @property
    def precision(self) -> str:
        return self._runner.engine.precision

    @property
    def engine(self) -> str:
        return self._runner.engine.name

    @cached_property
    def _estimates(self) -> PodDecoder:
        return PodDecoder(self._runner, self._manifest.estimates)
