"""`shred_edge.evaluate`: a bundle's offline error on demonstrations."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TypedDict

import numpy as np

from shred_common.arrays import Float32, Float64
from shred_common.errors import InputError
from shred_common.periods import same_period
from shred_data.dataset import read_demonstrations
from shred_data.episode import Episode
from shred_data.offline_errors import offline_errors
from shred_data.selection import DataSelection
from shred_data.tables.table import MissingColumnError
from shred_data.tables.time_column import NO_TIME_COLUMN
from shred_edge.api.paths import as_paths
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import Manifest
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_runtime.inference.pod_decoding import PodDecoder
from shred_runtime.inference.policy_runner import PolicyRunner

log = logging.getLogger(__name__)


class EvaluateResult(TypedDict):
    """What `evaluate` returns."""

    errors: dict[str, dict[str, float]]
    episodes: int
    policy_episodes: int
    engine: str
    precision: str


def evaluate(
    bundle: str | PathLike[str],
    data: str | PathLike[str] | Sequence[str | PathLike[str]],
    *,
    precision: str = "auto",
    engine: str = "auto",
    time: str | None = None,
) -> EvaluateResult:
    """Measure how far a bundle's outputs are from an expert's, on recorded episodes.

    The bundle runs on the engine that a board would use. The measure is offline: the policy reads the
    recorded readings and its commands affect nothing, so a small error does not prove that the closed loop is
    stable. `score` tests that. This function works without the desktop extra.

    Args:
        bundle: A `.shred` file from `export`.
        data: A file, folder or pattern of demonstrations, or a list of them, that hold the bundle's sensors
            and controls. Logs are resampled to the bundle's period.
        precision: `"auto"`, `"float32"` or `"int8"`, as for `Controller.load`.
        engine: The inference engine, as for `Controller.load`.
        time: The name of the logs' time column, or `"none"` to take each row as one step. By default it is
            the one that `train` was given, or else is found by its name.

    Returns:
        A dictionary with these keys, as `shred-edge evaluate --json` prints it.

        errors: two errors for each output that the data hold, and for `"forecast"`. `mean_relative` is the
            mean of ‖u − û‖ / ‖u‖ over the steps. `relative_l2` is that ratio over all steps at once, which
            suits a signal that crosses zero.
        episodes: the number of episodes read.
        policy_episodes: how many of them are from records of `run` or `replay`. Their commands are a
            policy's, so a small error on them shows agreement with that policy, and not with an expert.
        engine, precision: how the policy was run.

    Raises:
        InputError: The bundle or the data cannot be read, the data lack a sensor or a control, a field's size
            is not the bundle's, or the engine is unknown or not installed.
        ShredError: No engine reproduces the bundle's golden vectors.
    """
    runner = load_verified_runner(Bundle.load(Path(bundle)), precision, engine)
    episodes = read_for(runner.bundle, as_paths(data), time)
    return {
        "errors": offline_errors(partial(predict, runner), episodes),
        "episodes": len(episodes),
        "policy_episodes": sum(episode.by_policy for episode in episodes),
        "engine": runner.engine.name,
        "precision": runner.engine.precision,
    }


def read_for(bundle: Bundle, paths: Sequence[Path], time: str | None) -> list[Episode]:
    """Read data as the bundle's own demonstrations were read, and check that they fit it."""
    episodes = _read_as_trained(bundle.manifest, paths, time)
    _check_compatible(episodes, bundle)
    return episodes


def predict(runner: PolicyRunner, episode: Episode) -> tuple[dict[str, Float32], Float64]:
    """Run the policy along an episode. Returns each output's values, and the forecast of each reading."""
    manifest = runner.bundle.manifest
    controls, estimates = (PodDecoder(runner, part) for part in (manifest.controls, manifest.estimates))
    shortfall = episode.shortfall(manifest.control_ranks).astype(np.float32)
    trace = runner.trace(episode.readings, shortfall if manifest.reads_applied else None)
    return controls(trace.coefficients) | estimates(runner.estimate(trace.latents)), trace.forecasts


def _read_as_trained(manifest: Manifest, paths: Sequence[Path], time: str | None) -> list[Episode]:
    """Read with the `time` of training if none is given, unless these logs name their time otherwise."""

    def read(time: str | None) -> list[Episode]:
        return read_demonstrations(paths, _training_selection(manifest, time))

    trained = manifest.provenance.get("settings", {}).get("time")
    if time or not trained:
        return read(time)
    if trained == NO_TIME_COLUMN:
        with suppress(InputError):
            return read(None)
    with suppress(MissingColumnError):
        return read(trained)
    return read(None)


def _training_selection(manifest: Manifest, time: str | None) -> DataSelection:
    trained = manifest.provenance.get("settings", {})
    return DataSelection(
        sensors=tuple(manifest.sensors),
        controls=tuple(output.name for output in manifest.controls),
        estimates=(),
        period=manifest.period_s,
        time=time,
        skip=trained.get("skip", {}),
        applied=trained["applied"] if manifest.reads_applied else {},
    )


def _check_compatible(episodes: Sequence[Episode], bundle: Bundle) -> None:
    """Refuse fields whose size is not the bundle's, and warn once if a period differs."""
    first, period_s = episodes[0], bundle.manifest.period_s
    for output in bundle.manifest.outputs:
        if output.name in first.fields and first.fields[output.name].size != output.size:
            raise InputError(
                f'{first.label}: "{output.name}" has {first.fields[output.name].size} values, and '
                f"{bundle.path} gives {output.size}. Evaluate on data from the same mesh or rig."
            )
    for episode in episodes:
        if episode.period_s and not same_period(episode.period_s, period_s):
            message = "%s: has a period of %g s, but the bundle's is %g s. Each row counts as one step."
            log.warning(message, episode.label, episode.period_s, period_s)
            break
