"""Building a stateful policy from episodes: its scaling and limits, its data, and a network to suit."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
import torch

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_data.episode import Episode, Snapshots
from shred_runtime.bundle.manifest import spans
from shred_train.model.build import Description, episode_coefficients, forward_fill
from shred_train.model.windows import Kind
from shred_train.settings import Settings
from shred_train.stateful.fit_linear import FittedLaw
from shred_train.stateful.linear_law import UNLIMITED, LinearLaw
from shred_train.stateful.model import FORECAST_CHANGES, StatefulModel, forecast_features
from shred_train.stateful.network import Network
from shred_train.stateful.search import Pair
from shred_train.stateful.series import Series

MIN_ROWS_AT_LIMIT = 3
MIN_HIDDEN = 4
FORECAST_MARGIN = 0.25  # of a sensor's range in training, by which a forecast may go beyond it


def blank_model(description: Description, settings: Settings) -> StatefulModel:
    """A model with its scaling and its limits, and nothing fitted."""
    manifest = replace(description.manifest, encoder="stateful", window=1)
    sensors, controls = len(manifest.sensors), sum(output.rank for output in manifest.controls)
    offset, scale = description.output_scaling
    low, high = np.full(controls, -UNLIMITED), np.full(controls, UNLIMITED)
    for output, span in zip(manifest.controls, spans(manifest.controls).values(), strict=True):
        if not output.compressed:
            commands = np.concatenate([each[:, span] for each in description.coefficients])
            given = settings.limits_of(output.name, output.size)
            apparent = (-np.inf, np.inf) if all(given) else apparent_limits(commands)
            limits = np.transpose([pair or apparent for pair in given])
            for scaled, limit in zip((low, high), limits, strict=True):
                scaled[span] = ((limit - offset[span]) / scale[span]).clip(-UNLIMITED, UNLIMITED)
    law = replace(LinearLaw.zero(0, sensors, controls), low=low, high=high)
    forecast = np.zeros((sensors, (1 + FORECAST_CHANGES) * sensors + 1))
    seen = np.array([manifest.limits["sensors"][end] for end in ("low", "high")])
    seen = (seen - manifest.scaling["offset"]) / manifest.scaling["scale"]
    row_range = seen + FORECAST_MARGIN * (seen - seen[::-1])
    bases, points = description.bases, description.points
    return StatefulModel(manifest, bases, points, offset, scale, law, forecast, np.zeros(sensors), row_range)


def apparent_limits(commands: Snapshots) -> tuple[float, float]:
    """A control's lowest and highest value, if it rests on them unusually often or they alone are round."""
    values, counts = np.unique(commands, return_counts=True)
    if len(values) <= 10:
        return -np.inf, np.inf
    sample = values[np.linspace(0, len(values) - 1, 200).round().astype(int)]
    is_round = np.isclose([float(f"{value:.2g}") for value in sample], sample, rtol=1e-7, atol=0)
    often = max(MIN_ROWS_AT_LIMIT, 3 * np.median(counts))
    low, high = (
        float(values[end])
        if counts[end] >= often or (is_round[end] and is_round[1:-1].mean() < 0.01)
        else unlimited
        for end, unlimited in ((0, -np.inf), (-1, np.inf))
    )
    return low, high


def as_series(
    model: StatefulModel, episodes: Sequence[Episode], coefficients: Sequence[Snapshots] = ()
) -> list[Series]:
    """Scale the episodes. Stretches of one log become one series, which begins where the log does."""
    coefficients = coefficients or [
        episode_coefficients(e, model.manifest.outputs, model.bases) for e in episodes
    ]
    labels = sorted(zip(episodes, coefficients, strict=True), key=lambda pair: pair[0].log.label)
    series = []
    for _, group in groupby(labels, key=lambda pair: id(pair[0].log)):
        pieces = list(group)
        whole = max((episode for episode, _ in pieces), key=lambda episode: episode.first_row).with_warm_up()
        rows = model.scaled(forward_fill(whole))
        targets, labelled = np.zeros((len(rows), len(model.scale))), np.zeros(len(rows), bool)
        for episode, values in pieces:
            span = slice(episode.first_row, episode.first_row + len(values))
            targets[span], labelled[span] = (values - model.offset) / model.scale, True
        shortfall = whole.shortfall(model.manifest.control_ranks) / model.scale[: model.controls]
        kind = Kind.DISTURBED if whole.origin.get("disturbed") else Kind.CLEAN
        series.append(Series(rows, np.zeros_like(rows), rows, shortfall, targets, labelled, kind))
    return series


def new_network(
    model: StatefulModel, laws: Sequence[FittedLaw], episodes: Sequence[Series], max_weights: int | None
) -> Network | None:
    """An untrained network for what the linear parts leave. None if no network fits within `max_weights`.

    Raises:
        InputError: None fits, and the policy cannot do without one.
    """
    rows = np.concatenate([each.rows for each in episodes])
    changes = np.concatenate([np.diff(each.rows, axis=0) for each in episodes])
    sensors = rows.shape[1]
    sizes = [_rms(changes).clip(1e-4), np.ones(2 * sensors)]
    features = np.diag(1 / np.concatenate(sizes))
    features = np.pad(features, ((0, 0), (0, 1)))
    for error in _tracking_errors(laws):
        feature = np.zeros(features.shape[1])
        feature[sensors : 2 * sensors], feature[-1] = error[:-1], error[-1]
        features = np.vstack([features, feature / _rms(rows @ error[:-1] + error[-1]).clip(1e-6)])

    output_scale = np.ones(len(model.scale))
    for index, each in enumerate(laws):
        output_scale[index] = 1.0 if each.found is None else min(max(3 * each.found.error, 0.1), 1.0)
    missed = (
        np.concatenate([forecast_features(each.rows)[:-1] for each in episodes]) @ model.forecast.T - changes
    )
    scheduled = [each.law.integrates.sum() == 1 and not each.is_exact for each in laws]
    buffers = [
        torch.tensor(np.array(x)) for x in (features, output_scale, _rms(missed).clip(1e-3), scheduled)
    ]

    outputs = len(model.scale)
    for hidden in range(64 if outputs > 16 else 32 if len(rows) > 5000 else 16, MIN_HIDDEN - 1, -1):
        network = Network(hidden, *buffers)
        if max_weights is None or count_weights(replace(model, network=network)) <= max_weights:
            return network
    if model.manifest.estimates or any(each.found is None for each in laws):
        check_weights(replace(model, network=network), max_weights)
    return None


def check_weights(model: StatefulModel, max_weights: int | None) -> None:
    if max_weights is not None and (needed := count_weights(model)) > max_weights:
        raise InputError(
            f"No policy for these data fits in {max_weights} weights. Raise --max-weights to {needed}."
        )


def count_weights(model: StatefulModel) -> int:
    """How many weights the model's bundle will hold, as `shred_export.stateful_weights` lays them out."""
    states, sensors, controls = max(len(model.law.A), 1), len(model.first_row), model.controls
    count = states * (states + 2 * sensors + 4 * controls + 10) + controls * (sensors + 4)
    count += model.forecast.size + model.row_range.size
    if network := model.network:
        hidden, width = network.lstm.hidden_size, network.head.in_features
        count += 4 * hidden * (network.features.shape[1] + hidden + 1) + sensors * hidden
        count += sum(
            weight.numel() for part in (network.decoder, network.head) for weight in part.parameters()
        )
        count += states * (width + 1) if network.gain else 0
    return count


def _tracking_errors(laws: Sequence[FittedLaw]) -> list[Float64]:
    errors: dict[Pair, Float64] = {}
    for _, found in laws:
        if found and found.structure.errors is not None:
            errors |= dict(zip(found.pairs, found.structure.errors, strict=True))
    return list(errors.values())


def _rms(values: Float64) -> Float64:
    return np.asarray(np.sqrt(np.mean(values**2, axis=0)))
