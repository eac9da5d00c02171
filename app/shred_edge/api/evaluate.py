"""A bundle's error on demonstrations, through the engine that a board would run."""

import logging
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from shred_common.arrays import Float32, Float64
from shred_common.errors import InputError
from shred_common.periods import same_period
from shred_data.dataset import read_demonstrations
from shred_data.episode import Episode
from shred_data.offline_errors import offline_errors
from shred_data.selection import DataSelection
from shred_edge.api.paths import as_paths
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import Manifest
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_runtime.inference.pod_decoding import PodDecoder

log = logging.getLogger(__name__)


def evaluate(
    bundle: str | PathLike[str],
    data: str | PathLike[str] | Sequence[str | PathLike[str]],
    *,
    precision: str = "auto",
    engine: str = "auto",
    time: str | None = None,
) -> dict[str, Any]:
    """`errors` is keyed by output name and "forecast", each with `mean_relative` and `relative_l2`.

    Logs are resampled to the bundle's period. `time` names their time column, where its name does not show.
    """
    runner = load_verified_runner(Bundle.load(Path(bundle)), precision, engine)
    manifest = runner.bundle.manifest
    episodes = read_demonstrations(as_paths(data), _as_trained(manifest, time))
    _check_fit(episodes, runner.bundle)
    controls, estimates = (PodDecoder(runner, part) for part in (manifest.controls, manifest.estimates))

    def predict(readings: Float64) -> tuple[dict[str, Float32], Float64]:
        trace = runner.trace(readings)
        return controls(trace.coefficients) | estimates(runner.estimate(trace.latents)), trace.forecasts

    return {
        "errors": offline_errors(predict, episodes),
        "episodes": len(episodes),
        "engine": runner.engine.name,
        "precision": runner.engine.precision,
    }


def _as_trained(manifest: Manifest, time: str | None) -> DataSelection:
    """The settings with which the bundle's own demonstrations were read."""
    trained = manifest.provenance.get("settings", {})
    return DataSelection(
        sensors=tuple(manifest.sensors),
        controls=tuple(output.name for output in manifest.controls),
        estimates=(),
        period=manifest.period_s,
        time=time,
        skip=trained.get("skip", {}),
    )


def _check_fit(episodes: Sequence[Episode], bundle: Bundle) -> None:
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
