"""Training a stateful policy from start to end, and describing the memory that an expert has."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shred_data.dataset import Split
from shred_runtime.bundle.manifest import Manifest
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.fit.simulator import Simulator
from shred_train.model.build import Description
from shred_train.settings import Settings
from shred_train.stateful.build import as_series, blank_model
from shred_train.stateful.fit_forecast import with_linear_forecast
from shred_train.stateful.fit_linear import FittedLaw, LinearFit
from shred_train.stateful.linear_law import UNLIMITED
from shred_train.stateful.model import StatefulModel
from shred_train.stateful.rounds import StatefulRounds
from shred_train.stateful.series import Series
from shred_train.summary import RoundResult

QUICK_STATES, QUICK_COMMANDS = 3, 4  # the bounds of a search that only looks for an integrator
PLAINLY = 0.1  # an integrator is plain to see if a law with one has less than this error

log = logging.getLogger(__name__)


def train_stateful(
    description: Description,
    parts: Split,
    settings: Settings,
    checkpoints: CheckpointStore,
    simulator: Simulator[StatefulModel] | None,
) -> tuple[StatefulModel, Settings, list[RoundResult]]:
    """Fit a stateful policy. Returns it, the settings with any set points found, and each round's result."""
    linear = _linear_fit(description, parts, settings)
    manifest = linear.model.manifest
    if any(_command_names(manifest)):  # the sensors of a flow are better forecast by the network alone
        linear = replace(linear, model=with_linear_forecast(linear.model, linear.training))
    setpoints = [
        (manifest.sensors.index(a), manifest.sensors.index(b)) for a, b in settings.setpoints.items()
    ]
    laws = [
        linear.nothing(index) if name is None else linear.search(index, setpoints)
        for index, name in enumerate(_command_names(manifest))
    ]
    if not setpoints:
        settings = replace(settings, setpoints=_found_setpoints(laws, manifest.sensors, linear.training))
    _suggest_limits(linear.model, settings)
    reads_applied = linear.reads_shortfall(laws)
    if not reads_applied:
        if settings.applied:
            log.info("The expert takes no notice of what was applied, so those columns are not used.")
        linear = linear.without_shortfall()
    model, rounds = StatefulRounds(linear, laws, settings, checkpoints, simulator).run()
    return replace(model, manifest=replace(model.manifest, reads_applied=reads_applied)), settings, rounds


def integrating_controls(description: Description, parts: Split, settings: Settings) -> list[str]:
    """The controls in which the expert plainly integrates, by a search that is cut short."""
    linear = _linear_fit(description, parts, settings)
    names = []
    for index, name in enumerate(_command_names(linear.model.manifest)[:QUICK_COMMANDS]):
        found = linear.search(index, [], QUICK_STATES).found if name else None
        if name and found and found.structure.integrators and found.error < PLAINLY:
            names.append(name)
    return list(dict.fromkeys(names))


def _linear_fit(description: Description, parts: Split, settings: Settings) -> LinearFit:
    model = blank_model(description, settings)
    training = as_series(model, parts.train, description.coefficients)
    model = replace(model, first_row=np.mean([each.rows[0] for each in training], axis=0))
    return LinearFit(model, training, as_series(model, parts.validation))


def _command_names(manifest: Manifest) -> list[str | None]:
    """The control that each command belongs to, or None for a POD coefficient, which gets no linear law."""
    return [
        None if output.compressed else output.name for output in manifest.controls for _ in range(output.rank)
    ]


def _suggest_limits(model: StatefulModel, settings: Settings) -> None:
    scaled = np.array([model.law.low, model.law.high])
    limits = model.offset[: model.controls] + model.scale[: model.controls] * np.where(
        abs(scaled) < UNLIMITED, scaled, scaled * np.inf
    )
    named = {
        name: f"{name}={round(low, 9) + 0:g}:{round(high, 9) + 0:g}"
        for name, (low, high) in zip(_command_names(model.manifest), limits.T, strict=True)
        if name and not any(settings.limits_of(name, 1)) and np.isfinite([low, high]).any()
    }
    if named:
        log.info(
            "The expert's commands saturate, and so will the policy's. To say so, give --limits %s",
            ",".join(named.values()),
        )


def _found_setpoints(
    laws: Sequence[FittedLaw], sensors: Sequence[str], episodes: Sequence[Series]
) -> dict[str, str]:
    """Of the two readings in each integrated difference, the set point is the one that bends less often."""
    bends = np.concatenate([abs(np.diff(each.rows, 2, axis=0)) > 1e-9 for each in episodes]).sum(axis=0)
    pairs = [
        sorted(pair, key=lambda i: -bends[i]) for each in laws if each.found for pair in each.found.pairs
    ]
    if pairs:
        option = ",".join(dict.fromkeys(f"{sensors[a]}={sensors[b]}" for a, b in pairs))
        log.info(
            "The policy will integrate a tracking error, as the expert does. To say so, give --setpoints %s",
            option,
        )
    # A reading that bends nearly as often as the other may be a second measurement, and stays screened.
    return {sensors[a]: sensors[b] for a, b in pairs if bends[b] < bends[a] / 2}
