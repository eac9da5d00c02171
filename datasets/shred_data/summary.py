"""A description of episodes as they were read: their lengths, and each channel's range and gaps."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, TypedDict

import numpy as np

from shred_common.arrays import Float64
from shred_data.episode import Episode, Field
from shred_data.selection import DataSelection

MAX_LISTED_VALUES = 32  # of one control. A larger one is a field, and is described by its RMS

Role = Literal["sensor", "set point", "control", "applied"]


class ChannelSummary(TypedDict):
    """One channel, over all the episodes."""

    role: Role
    unit: str  # "" if no log states one
    min: float | None
    max: float | None
    missing: int  # steps
    longest_gap: int  # steps in a row


class EpisodeSummary(TypedDict):
    """One episode. `first` and `last` are its rows by channel, with None for a missing reading."""

    label: str
    rows: int
    missing: int
    first: dict[str, float | None]
    last: dict[str, float | None]


class DataSummary(TypedDict):
    """What `preview` returns."""

    period_s: float
    channels: dict[str, ChannelSummary]
    episodes: list[EpisodeSummary]
    estimates: dict[str, int]
    notes: list[str]


class Signal(NamedTuple):
    """One channel over one episode."""

    name: str
    role: Role
    unit: str
    values: Float64


def signals(episode: Episode, selection: DataSelection) -> Iterator[Signal]:
    """An episode's channels in the order asked for: sensors, controls, and then what was applied."""
    for name, values in zip(episode.sensors, episode.readings.T, strict=True):
        role: Role = "set point" if name in selection.setpoints.values() else "sensor"
        yield Signal(name, role, episode.units.get(name, ""), values)
    applied = {selection.applied[name]: field for name, field in episode.applied.items()}
    for name, field in {**episode.controls, **applied}.items():
        for each, values in _columns(name, field):
            yield Signal(
                each, "applied" if name in applied else "control", episode.units.get(name, ""), values
            )


def summarise(
    episodes: Sequence[Episode], period_s: float, selection: DataSelection, notes: Sequence[str]
) -> DataSummary:
    """Describe the episodes, one at a time. `notes` are what was logged while they were read."""
    channels: dict[str, ChannelSummary] = {}
    described: list[EpisodeSummary] = []
    for episode in episodes:
        each = list(signals(episode, selection))
        for name, role, unit, values in each:
            empty = ChannelSummary(role=role, unit="", min=None, max=None, missing=0, longest_gap=0)
            _add(channels.setdefault(name, empty), values, unit)
        first, last = ({signal.name: _number(signal.values[row]) for signal in each} for row in (0, -1))
        missing = int(np.isnan(episode.readings).sum())
        described.append(
            EpisodeSummary(
                label=episode.label, rows=len(episode.readings), missing=missing, first=first, last=last
            )
        )
    return DataSummary(
        period_s=period_s,
        channels=channels,
        episodes=described,
        estimates={name: field.size for name, field in episodes[0].estimates.items()},
        notes=[*dict.fromkeys(notes), *_doubts(episodes, channels, selection)],
    )


def _columns(name: str, field: Field) -> list[tuple[str, Float64]]:
    values = field.load().astype(np.float64)
    if field.size > MAX_LISTED_VALUES:
        return [(f"rms({name})", np.sqrt(np.mean(values**2, axis=1)))]
    return [(f"{name}[{index}]" if field.size > 1 else name, each) for index, each in enumerate(values.T)]


def _add(channel: ChannelSummary, values: Float64, unit: str) -> None:
    """Extend a channel's summary by one episode."""
    present = np.flatnonzero(np.isfinite(values))
    extremes = np.r_[np.array([channel["min"], channel["max"]], np.float64), values]
    channel["unit"] = channel["unit"] or unit
    channel["min"], channel["max"] = _number(np.fmin.reduce(extremes)), _number(np.fmax.reduce(extremes))
    channel["missing"] += len(values) - len(present)
    gap = int(np.diff(present, prepend=-1, append=len(values)).max()) - 1
    channel["longest_gap"] = max(channel["longest_gap"], gap)


def _doubts(
    episodes: Sequence[Episode], channels: dict[str, ChannelSummary], selection: DataSelection
) -> Iterator[str]:
    """What was read without complaint, but may not be what the user meant."""
    if not any(episode.period_s for episode in episodes):
        yield "The data have no time, so each row is taken as one step of the period that was given."
    for name, channel in channels.items():
        least, most = channel["min"], channel["max"]
        low, high = selection.limits.get(name, (None, None))
        if least is None or most is None:
            yield f'"{name}" has no value at any step.'
        elif least == most:
            yield f'"{name}" is always {least:g}, so nothing can be learned of it.'
        elif (low is not None and least < low) or (high is not None and most > high):
            yield f'"{name}" runs from {least:g} to {most:g}, which is beyond its --limits.'


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
