"""From episodes to an untrained model: POD, scaling and padding, all from the training part alone."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from shred_common.arrays import Float32, Float64
from shred_common.errors import InputError, suggest
from shred_common.progress import track
from shred_data.episode import Episode, Snapshots
from shred_data.pod import FieldPod, Pod
from shred_runtime.bundle.manifest import Manifest, Output, spans
from shred_train.model.networks import Forecaster, Policy
from shred_train.model.shred import Model, encode
from shred_train.model.windows import Kind, Windows
from shred_train.settings import Settings

WIDE = 16  # an output with more values than this is compressed
PAPER_RANK = 15

log = logging.getLogger(__name__)


def prepare(
    episodes: Sequence[Episode], settings: Settings, period_s: float
) -> tuple[Model, Windows, dict[str, Pod]]:
    """The model with its first weights, the episodes as windows for it, and each POD."""
    first = episodes[0]
    names = _output_names(first, settings)
    points = {name: load() for name in names if (load := first.fields[name].points)}
    pods = _pods(episodes, names, points, settings)
    bases = {name: pod.modes for name, pod in pods.items()}
    outputs = [
        Output(
            name,
            "control" if name in first.controls else "estimate",
            size := first.fields[name].size,
            rank=len(bases[name]) if name in bases else size,
            compressed=name in bases,
        )
        for name in names
    ]
    series = [held(episode) for episode in episodes]
    readings = np.concatenate(series)
    offset, scale = _sensor_scaling(readings, first.sensors, settings)
    manifest = Manifest(
        list(first.sensors),
        outputs,
        period_s,
        settings.window,
        scaling={"offset": offset.tolist(), "scale": scale.tolist()},
        padding=offset.tolist(),
        limits=limits(episodes),
    )
    model = Model(manifest, *networks(manifest, settings), bases, points)
    coefficients = [_coefficients(episode, outputs, bases) for episode in episodes]
    _scale_outputs(model, np.concatenate(coefficients), settings)
    if not settings.paper:
        forecast_changes(model, series)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    model.policy.to(device)
    model.forecaster.to(device)
    return model, as_windows(model, episodes, coefficients), pods


def networks(manifest: Manifest, settings: Settings) -> tuple[Policy, Forecaster]:
    sensors, outputs = len(manifest.sensors), sum(output.rank for output in manifest.outputs)
    return Policy(sensors, outputs, settings, manifest.delayed).eval(), Forecaster(sensors, settings).eval()


def forecast_changes(model: Model, series: Sequence[Float64]) -> None:
    """Have the forecaster give the change from the last reading, in units of the usual change."""
    changes = np.concatenate([np.diff(part, axis=0) for part in series]) / model.manifest.scaling["scale"]
    model.forecaster.carry.fill_(1)
    model.forecaster.stride.copy_(torch.tensor(np.sqrt(np.mean(changes**2, axis=0)).clip(1e-4)))


def limits(episodes: Sequence[Episode]) -> dict[str, dict[str, list[float]]]:
    """The range of each sensor and of each control."""
    readings = np.concatenate(list(map(held, episodes)))
    commands = ([control.load() for control in episode.controls.values()] for episode in episodes)
    ranges = [[(values.min(), values.max()) for values in controls] for controls in commands]
    return {
        "sensors": _range(readings.min(axis=0), readings.max(axis=0)),
        "controls": _range(np.min(ranges, axis=(0, 2)), np.max(ranges, axis=(0, 2))),
    }


def as_windows(model: Model, episodes: Sequence[Episode], coefficients: Sequence[Snapshots] = ()) -> Windows:
    coefficients = coefficients or [_coefficients(e, model.manifest.outputs, model.bases) for e in episodes]
    parts = [
        model.windows(
            held(episode), targets, Kind.DISTURBED if episode.origin.get("disturbed") else Kind.CLEAN
        )
        for episode, targets in zip(episodes, coefficients, strict=True)
    ]
    return Windows.join(parts)


def held(episode: Episode) -> Float64:
    """The readings, with the last known value in each gap, or the first where none came before."""
    known = np.isfinite(episode.readings)
    if not known.any(axis=0).all():
        name = episode.sensors[known.any(axis=0).argmin()]
        raise InputError(
            f'{episode.label}: has no reading of "{name}". Leave out that sensor or that episode.'
        )
    last = np.maximum.accumulate(np.where(known, np.arange(len(known))[:, None], known.argmax(axis=0)))
    return np.take_along_axis(episode.readings, last, axis=0)


def _output_names(episode: Episode, settings: Settings) -> list[str]:
    estimates = list(episode.estimates if settings.estimates is None else settings.estimates)
    names = [*episode.controls, *estimates]
    for key, asked, known in (("estimates", estimates, episode.estimates), ("ranks", settings.ranks, names)):
        for name in asked:
            if name not in known:
                raise InputError(
                    f'{episode.path}: has no "{name}", which `{key}` names. {suggest(name, known)}'
                )
    if "forecast" in names:
        raise InputError(
            f'{episode.path}: "forecast" is the name of the forecaster\'s score. Rename that output.'
        )
    return names


def _pods(
    episodes: Sequence[Episode], names: list[str], points: Mapping[str, Snapshots], settings: Settings
) -> dict[str, Pod]:
    """One pass over the data for the POD of each wide output."""
    by_component = settings.paper if settings.by_component is None else settings.by_component
    fits = {}
    for name in names:
        size = episodes[0].fields[name].size
        components = size // len(points[name]) if by_component and name in points else 1
        if size > WIDE or name in settings.ranks:
            rank = settings.ranks.get(name, PAPER_RANK if settings.paper else None)
            fits[name] = FieldPod(size, components, rank)
    for episode in track(episodes, "Reading", len(episodes)):
        for name, fit in fits.items():
            fit.add(episode.fields[name].load())
    return {name: fit.finish(settings.energy) for name, fit in fits.items()}


def _coefficients(episode: Episode, outputs: Sequence[Output], bases: Mapping[str, Float32]) -> Snapshots:
    return encode(outputs, bases, {output.name: episode.fields[output.name].load() for output in outputs})


def _sensor_scaling(readings: Float64, sensors: Sequence[str], settings: Settings) -> tuple[Float64, Float64]:
    constant = np.ptp(readings, axis=0) == 0
    for index in np.flatnonzero(constant):
        log.warning(
            '"%s" never changes, so the policy cannot learn what a change means.', sensors[int(index)]
        )
    if settings.paper:
        return np.zeros(len(sensors)), np.ones(len(sensors))
    return readings.mean(axis=0), np.where(constant, 1.0, readings.std(axis=0))


def _scale_outputs(model: Model, coefficients: Snapshots, settings: Settings) -> None:
    coefficients = coefficients.astype(np.float64)
    if settings.paper:
        offset, scale = coefficients.min(axis=0), np.ptp(coefficients, axis=0)
    else:
        offset, scale = coefficients.mean(axis=0), coefficients.std(axis=0)
        # One scale for all of a field's modes makes the loss the error of the field itself.
        for name, span in spans(model.manifest.outputs).items():
            if name in model.bases:
                scale[span] = np.linalg.norm(scale[span])
    model.policy.offset.copy_(torch.tensor(offset))
    model.policy.scale.copy_(torch.tensor(np.maximum(scale, 1e-6 * np.abs(offset) + 1e-20)))


def _range(low: Float64, high: Float64) -> dict[str, list[float]]:
    return {"low": low.tolist(), "high": high.tolist()}
