"""Building an untrained model from episodes: its POD bases, scaling and padding."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from shred_common.arrays import Float32, Float64
from shred_common.errors import InputError, suggest
from shred_common.progress import track
from shred_data.episode import Episode, Snapshots
from shred_data.pod import FieldPod, Pod
from shred_runtime.bundle.manifest import Manifest, Output, spans
from shred_train.model.networks import Forecaster, Policy
from shred_train.model.shred import UNLIMITED, Model, encode
from shred_train.model.windows import Kind, Windows
from shred_train.recipes import RECIPES, Recipe
from shred_train.settings import Settings

MAX_UNCOMPRESSED_SIZE = 16  # an output with more values than this is compressed by POD

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Description:
    """What both encoders take from the training episodes before any fitting."""

    manifest: Manifest
    pods: Mapping[str, Pod]  # of each compressed output
    points: Mapping[str, Snapshots]
    coefficients: Sequence[Snapshots]  # of each episode, (steps, coefficients)
    output_scaling: tuple[Float64, Float64]  # each coefficient's offset and scale

    @property
    def bases(self) -> dict[str, Float32]:
        return {name: pod.modes for name, pod in self.pods.items()}


def describe(episodes: Sequence[Episode], settings: Settings, period_s: float) -> Description:
    """Fit the POD bases and the scaling. Pass only training episodes, so that no held-out data leak in."""
    first, recipe = episodes[0], RECIPES[settings.recipe]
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
    readings = np.concatenate([forward_fill(episode) for episode in episodes])
    offset, scale = _sensor_scaling(readings, first.sensors, recipe)
    manifest = Manifest(
        list(first.sensors),
        outputs,
        period_s,
        settings.window,
        scaling={"offset": offset.tolist(), "scale": scale.tolist()},
        padding=offset.tolist(),
        limits=limits(episodes),
    )
    coefficients = [episode_coefficients(episode, outputs, bases) for episode in episodes]
    scaling = _output_scaling(outputs, np.concatenate(coefficients), recipe)
    return Description(manifest, pods, points, coefficients, scaling)


def within_max_weights(manifest: Manifest, settings: Settings) -> Settings:
    """Narrow every layer of a windowed policy in proportion, until it has at most `max_weights`."""
    for share in np.linspace(1, 0, 100):
        narrowed = replace(
            settings,
            hidden=max(int(share * settings.hidden), 1),
            decoder=tuple(max(int(share * width), 1) for width in settings.decoder),
            forecaster_hidden=settings.forecaster_hidden and max(int(share * settings.forecaster_hidden), 1),
        )
        with torch.device("meta"):
            count = sum(t.numel() for net in networks(manifest, narrowed) for t in net.state_dict().values())
        if settings.max_weights is None or count <= settings.max_weights:
            return narrowed
    raise InputError(
        f"No windowed policy fits in {settings.max_weights} weights. Raise --max-weights to {count}."
    )


def prepare(
    description: Description, episodes: Sequence[Episode], settings: Settings
) -> tuple[Model, Windows]:
    """Build a windowed model with random weights. Returns it, and the training episodes as its windows."""
    manifest = replace(description.manifest, saturation=_saturation(description.manifest, settings))
    model = Model(manifest, *networks(manifest, settings), description.bases, description.points)
    for buffer, values in zip(
        (model.policy.offset, model.policy.scale), description.output_scaling, strict=True
    ):
        buffer.copy_(torch.tensor(values))
    if RECIPES[settings.recipe].forecast_changes:
        set_forecast_stride(model, [forward_fill(episode) for episode in episodes])
    device = "cuda" if torch.cuda.is_available() else "cpu"
    model.policy.to(device)
    model.forecaster.to(device)
    return model, as_windows(model, episodes, description.coefficients)


def networks(manifest: Manifest, settings: Settings) -> tuple[Policy, Forecaster]:
    """Create both networks with random weights, in evaluation mode."""
    sensors = len(manifest.sensors)
    outputs = sum(output.rank for output in manifest.outputs)
    return Policy(sensors, outputs, settings, manifest.delayed).eval(), Forecaster(sensors, settings).eval()


def set_forecast_stride(model: Model, series: Sequence[Float64]) -> None:
    """Make the forecaster give the change from the last reading, in units of the usual change in `series`."""
    changes = np.concatenate([np.diff(part, axis=0) for part in series]) / model.manifest.scaling["scale"]
    model.forecaster.carry.fill_(1)
    model.forecaster.stride.copy_(torch.tensor(np.sqrt(np.mean(changes**2, axis=0)).clip(1e-4)))


def limits(episodes: Sequence[Episode]) -> dict[str, dict[str, list[float]]]:
    """Return the lowest and highest value of each sensor and of each control, for `Manifest.limits`."""
    readings = np.concatenate(list(map(forward_fill, episodes)))
    commands = ([control.load() for control in episode.controls.values()] for episode in episodes)
    ranges = [[(values.min(), values.max()) for values in controls] for controls in commands]
    return {
        "sensors": _range(readings.min(axis=0), readings.max(axis=0)),
        "controls": _range(np.min(ranges, axis=(0, 2)), np.max(ranges, axis=(0, 2))),
    }


def as_windows(model: Model, episodes: Sequence[Episode], coefficients: Sequence[Snapshots] = ()) -> Windows:
    """Turn episodes into the model's windows. Pass `coefficients` if known, to save reading the fields."""
    coefficients = coefficients or [
        episode_coefficients(e, model.manifest.outputs, model.bases) for e in episodes
    ]
    parts = []
    for episode, targets in zip(episodes, coefficients, strict=True):
        kind = Kind.DISTURBED if episode.origin.get("disturbed") else Kind.CLEAN
        parts.append(model.windows(forward_fill(episode), targets, kind))
    return Windows.join(parts)


def forward_fill(episode: Episode) -> Float64:
    """Return the readings with the last known value in each gap, or the first known in a leading gap."""
    known = np.isfinite(episode.readings)
    if not known.any(axis=0).all():
        name = episode.sensors[known.any(axis=0).argmin()]
        raise InputError(
            f'{episode.label}: has no reading of "{name}". Leave out that sensor or that episode.'
        )
    steps, first_known = np.arange(len(known))[:, None], known.argmax(axis=0)
    last_known = np.maximum.accumulate(np.where(known, steps, first_known))
    return np.take_along_axis(episode.readings, last_known, axis=0)


def _saturation(manifest: Manifest, settings: Settings) -> list[list[float]] | None:
    """Each command's lowest and highest value, if any is given. POD coefficients have none."""
    pairs = [
        None if output.compressed else pair
        for output in manifest.controls
        for pair in settings.limits_of(output.name, output.rank)
    ]
    if not any(pairs):
        return None
    return list(
        np.transpose([pair or (-np.inf, np.inf) for pair in pairs]).clip(-UNLIMITED, UNLIMITED).tolist()
    )


def _output_names(episode: Episode, settings: Settings) -> list[str]:
    """List the outputs, controls first, and check the settings that name any."""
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
    """Fit the POD of each output that is to be compressed, in one pass over the data."""
    recipe = RECIPES[settings.recipe]
    by_component = recipe.pod_by_component if settings.by_component is None else settings.by_component
    fits = {}
    for name in names:
        size = episodes[0].fields[name].size
        components = size // len(points[name]) if by_component and name in points else 1
        if size > MAX_UNCOMPRESSED_SIZE or name in settings.ranks:
            fits[name] = FieldPod(size, components, settings.ranks.get(name, recipe.pod_rank))
    for episode in track(episodes, "Reading", len(episodes)):
        for name, fit in fits.items():
            fit.add(episode.fields[name].load())
    return {name: fit.finish(settings.energy) for name, fit in fits.items()}


def episode_coefficients(
    episode: Episode, outputs: Sequence[Output], bases: Mapping[str, Float32]
) -> Snapshots:
    return encode(outputs, bases, {output.name: episode.fields[output.name].load() for output in outputs})


def _sensor_scaling(readings: Float64, sensors: Sequence[str], recipe: Recipe) -> tuple[Float64, Float64]:
    """Return each sensor's offset and scale, and warn of any that is constant."""
    constant = np.ptp(readings, axis=0) == 0
    for index in np.flatnonzero(constant):
        log.warning(
            '"%s" never changes, so the policy cannot learn what a change means.', sensors[int(index)]
        )
    if not recipe.standardise_sensors:
        return np.zeros(len(sensors)), np.ones(len(sensors))
    return readings.mean(axis=0), np.where(constant, 1.0, readings.std(axis=0))


def _output_scaling(
    outputs: Sequence[Output], coefficients: Snapshots, recipe: Recipe
) -> tuple[Float64, Float64]:
    """Return the offset and scale of the coefficients that a policy must give."""
    coefficients = coefficients.astype(np.float64)
    if recipe.output_scaling == "min_max":
        offset, scale = coefficients.min(axis=0), np.ptp(coefficients, axis=0)
    else:
        offset, scale = coefficients.mean(axis=0), coefficients.std(axis=0)
        # One scale for all of a field's modes makes the loss the error of the field itself.
        for output, span in zip(outputs, spans(outputs).values(), strict=True):
            if output.compressed:
                scale[span] = np.linalg.norm(scale[span])
    return offset, np.maximum(scale, 1e-6 * np.abs(offset) + 1e-20)


def _range(low: Float64, high: Float64) -> dict[str, list[float]]:
    return {"low": low.tolist(), "high": high.tolist()}
