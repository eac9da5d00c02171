"""`Controller`: a trained policy as a Python object, for use in your own control loop."""

from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from shred_common.arrays import Float32, Float64
from shred_common.errors import InputError
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_runtime.inference.engines.c import CEngine
from shred_runtime.inference.pod_decoding import PodDecoder, joint_decoder
from shred_runtime.inference.policy_runner import PolicyRunner


class Controller:
    """A trained policy that turns sensor readings into commands, one step at a time.

    Make one with `load`, and call `step` once every `period_s`::

        controller = Controller.load("policy.shred")
        while True:
            send(controller.step(read_sensors()))

    For the least delay, call `act`, send the command, and then call `advance`, which does most of the work.

    A controller remembers past readings, so use one for each plant, from one thread.
    It has no clock and does no I/O. A missing reading is replaced by `forecast`, with no time limit.

    It applies no actuator limits, rejects no spikes or stuck sensors, and never falls back to safe values.
    `shred-edge run` adds those, from a rig file. In your own loop they are yours to provide.
    """

    def __init__(self, runner: PolicyRunner) -> None:
        self._runner = runner
        self._manifest = runner.bundle.manifest
        self._shape = (len(self._manifest.sensors),)
        self._decode = joint_decoder(runner, self._manifest.controls)
        self._coefficients = np.zeros(sum(self._manifest.control_ranks.values()), np.float32)
        engine = runner.engine
        # C does all of `act` in one call. The runner is then told of the reading once the command has left.
        self._c_command = engine.command if isinstance(engine, CEngine) and engine.gives_commands else None
        self._untaken: list[float] | None = None

    @classmethod
    def load(cls, path: str | PathLike[str], precision: str = "auto", engine: str = "auto") -> "Controller":
        """Open a bundle, and check that on this machine it reproduces the outputs that torch gave.

        Args:
            path: A `.shred` file from `export`.
            precision: "float32", "int8" or "auto", which takes int8 only where it is faster here and export
                found it as accurate.
            engine: The library that runs the networks: any that `--engine` accepts, such as "litert" or
                "numpy" (see `shred-edge run --help`). "auto" takes the best one that is installed and passes
                the check, or a GPU that is faster. On Linux with a C compiler the best is "c", which takes a
                second or two to compile the first time that a policy of its shape is loaded.

        Returns:
            A controller at the start of an episode.

        Raises:
            InputError: The file is unreadable, damaged or of a newer format; or the precision or engine is
                unknown, not installed, or cannot be combined with the other.
            ShredError: No engine that was allowed reproduces torch's outputs on this machine.
        """
        return cls(load_verified_runner(Bundle.load(Path(path)), precision, engine, may_compile=True))

    def step(self, reading: ArrayLike) -> Float32:
        """Compute the command for a reading, and move on to the next step: `act`, then `advance`.

        Args:
            reading: Shape (sensors,), as for `act`.

        Returns:
            The command, as `act` returns it.

        Raises:
            InputError: The reading has another shape.
        """
        command = self.act(reading)
        self._finish_step(None)
        return command

    def act(self, reading: ArrayLike) -> Float32:
        """Compute the command for a reading, without moving on to the next step.

        It may be called more than once in a step. `advance` takes the last reading that it was given.

        Args:
            reading: Shape (sensors,), in the order of `sensors` and the units of the training data. Give NaN
                for a missing value. One that is infinite or would overflow also counts as missing.

        Returns:
            A one-dimensional float32 array in the units of the training data: the values of each of
            `controls`, one control after another. No limits have been applied.

        Raises:
            InputError: The reading has another shape.
        """
        values = np.asarray(reading, np.float64)
        if values.shape != self._shape:
            raise InputError(
                f"{self._runner.bundle.path}: a reading holds one value for each of "
                f"{', '.join(self.sensors)}, but this has shape {values.shape}. Give NaN for a missing one."
            )
        if self._c_command:
            self._untaken = values.tolist()
            return self._c_command(self._untaken, self._runner.snapshot())
        self._coefficients = self._runner.act(values.tolist())
        return self._decode(self._coefficients)

    def advance(self, applied: ArrayLike | None = None) -> None:
        """Finish the step: take the last reading into memory, and update `forecast` and `estimate`.

        Args:
            applied: What the plant was really given, shaped like the command, if you limited or changed that.
                A stateful policy then stops its integrators from winding up. A windowed one ignores it.

        Raises:
            InputError: `applied` has another shape, or is not finite.
            RuntimeError: `act` has not been called since the last `advance` or `reset`.
        """
        self._finish_step(applied)
        self._runner.warm_cache(self._manifest.padding)  # advancing pushed act's weights out of the cache

    def reset(self) -> None:
        """Forget every reading, and start a new episode, as just after `load`."""
        self._runner.reset()
        self._untaken = None

    def estimate(self) -> dict[str, Float32]:
        """Reconstruct what the policy was trained to estimate, such as the plant's state.

        The work is done only when this is called, so estimates never slow `act`.

        Returns:
            For each name in `estimates`, a float32 array of shape (size,), as of the last `advance` or
            `step`. Empty if the policy estimates nothing.
        """
        if not self._manifest.estimates:
            return {}
        return self._decode_estimates(self._runner.estimate(self._runner.snapshot().latent)[0])

    @property
    def forecast(self) -> Float64:
        """The reading expected next, shape (sensors,). It stands in for any value that is then missing."""
        return np.array(self._runner.forecast)

    @property
    def sensors(self) -> tuple[str, ...]:
        """The sensors' names, in the order of a reading."""
        return tuple(self._manifest.sensors)

    @property
    def controls(self) -> dict[str, int]:
        """Each control's name and number of values, in the order of a command."""
        return {output.name: output.size for output in self._manifest.controls}

    @property
    def estimates(self) -> dict[str, int]:
        """Each estimate's name and number of values."""
        return {output.name: output.size for output in self._manifest.estimates}

    @property
    def period_s(self) -> float:
        """The seconds between two steps in the training data. Keeping to it is up to the caller."""
        return self._manifest.period_s

    @property
    def precision(self) -> str:
        """The precision in use: "float32" or "int8"."""
        return self._runner.engine.precision

    @property
    def engine(self) -> str:
        """The name of the engine in use, such as "litert"."""
        return self._runner.engine.name

    def _finish_step(self, applied: ArrayLike | None) -> None:
        if self._untaken is not None and applied is None:
            self._runner.take(self._untaken)
        elif self._untaken is not None:
            self._coefficients = self._runner.act(self._untaken)
        self._runner.advance(None if applied is None else self._shortfall(applied))
        self._untaken = None

    def _shortfall(self, applied: ArrayLike) -> Float32:
        """What was applied, less the command, for each control that is not compressed by POD."""
        values, command = np.asarray(applied, np.float32), self._decode(self._coefficients)
        if values.shape != command.shape or not np.isfinite(values).all():
            raise InputError(f"`applied` must be {len(command)} finite numbers, as the command is.")
        controls = self._manifest.controls
        parts = np.split(values - command, np.cumsum([output.size for output in controls])[:-1])
        pairs = zip(controls, parts, strict=True)
        return np.concatenate([np.zeros(o.rank, np.float32) if o.compressed else part for o, part in pairs])

    @cached_property
    def _decode_estimates(self) -> PodDecoder:
        return PodDecoder(self._runner, self._manifest.estimates)
