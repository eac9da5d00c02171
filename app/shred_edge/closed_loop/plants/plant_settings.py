"""The training settings that come from a plant, or from comparing it with a log of the real rig."""

import logging
from collections.abc import Container, Sequence
from pathlib import Path
from typing import Any

from shred_common.errors import InputError
from shred_data.dataset import read_demonstrations
from shred_data.episode import Episode
from shred_data.selection import DataSelection
from shred_edge.closed_loop.plants.measured_gap import measure_gap
from shred_sim.registry import PlantSpec
from shred_train.settings import Settings

log = logging.getLogger(__name__)


def with_plant_defaults(
    settings: Settings, spec: PlantSpec | None, episode: Episode, explicit: Container[str]
) -> Settings:
    """Apply the plant's own defaults, except to the settings named in `explicit`.

    The limits of its commands apply even without it, since `generate` stored them with each episode.
    """
    defaults: dict[str, Any] = {}
    limits = spec.build().command_limits if spec else episode.origin.get("limits", ())
    names = [
        name if field.size == 1 else f"{name}[{index}]"
        for name, field in episode.controls.items()
        for index in range(field.size)
    ]
    if len(limits) == len(names):
        pairs = ([None if end is None else float(end) for end in pair] for pair in limits)
        defaults["limits"] = dict(zip(names, pairs, strict=True))
    if spec:
        # DAgger is off for a planner, which would have to solve again at every step to label a rollout.
        defaults |= {"relabel": not spec.plans, **spec.build().training}
    source = spec.name if spec else episode.label
    return settings.changed(source, {key: value for key, value in defaults.items() if key not in explicit})


def with_measured_gap(
    settings: Settings,
    spec: PlantSpec | None,
    episode: Episode,
    path: Path,
    columns: Sequence[str] | None,
    explicit: Container[str],
) -> Settings:
    """Apply the gap that the log at `path` shows, except to the settings named in `explicit`."""
    if not spec:
        raise InputError("--like: compares a log with a simulator. Name that with --plant.")
    plant = spec.build()
    selection = DataSelection(episode.sensors, tuple(columns or episode.controls), period=plant.period_s)
    try:
        logs = read_demonstrations([path], selection)
    except InputError as error:
        raise InputError(f"{error} (For --like, name the log's commands with --like-controls.)") from None
    if (size := sum(field.size for field in logs[0].controls.values())) != plant.control_size:
        raise InputError(f"--like-controls: names {size} values, and {spec.name} takes {plant.control_size}.")
    found = measure_gap(logs, spec, list(settings.setpoints.values()), settings.seed)
    log.info("%s: shows %s.", path, "; ".join(f"{key} = {value}" for key, value in found.items()))
    return settings.changed(str(path), {key: value for key, value in found.items() if key not in explicit})
