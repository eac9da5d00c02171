"""Finding episodes in files and folders, checking that they agree, and splitting them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from shred_common.errors import InputError
from shred_common.periods import same_period
from shred_data.episode import Episode
from shred_data.load import FORMATS, format_names, read_file
from shred_data.selection import DEFAULT_SELECTION, DataSelection

PLAIN_TEXT = (".txt", ".dat", ".log", ".lvm")


@dataclass(frozen=True)
class Split:
    train: list[Episode]
    validation: list[Episode]  # chooses the checkpoint
    test: list[Episode]  # plays no part; empty where there are under ten episodes


def read_demonstrations(paths: Sequence[Path], selection: DataSelection = DEFAULT_SELECTION) -> list[Episode]:
    """Every episode in these files and folders, with the channels that these selection name."""
    names = [*selection.sensors, *selection.controls]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f'"{twice[0]}" is named twice among the sensors and controls. Name it once.')
    episodes: list[Episode] = []
    for path in _files(paths):
        episodes += read_file(path, selection)
        if selection.sensors:  # those picked at random in the first file are the same in the rest
            selection = replace(selection, sensors=episodes[0].sensors)
    _check_alike(episodes)
    return episodes


def common_period(episodes: Sequence[Episode], given: float | None = None) -> float:
    """Logs have been resampled to the one that was `given`. Arrays never are."""
    periods = {episode.label: episode.period_s for episode in episodes if episode.period_s}
    if not periods and not given:
        raise InputError(f"{episodes[0].label}: has no time column or `period`. Give --period SECONDS.")
    typical = given or sorted(periods.values())[len(periods) // 2]
    for label, period_s in periods.items():
        if same_period(period_s, typical):
            continue
        if given:
            raise InputError(
                f"{label}: has a period of {period_s:g} s, and arrays are not resampled to {given:g} s. "
                "Leave out --period, or fix the file's `period`."
            )
        raise InputError(
            f"{label}: has a period of {period_s:g} s, where others have {typical:g} s. "
            "A policy has one period: give --period to resample the logs, or leave this out."
        )
    return typical


def common_plant(episodes: Sequence[Episode]) -> Any:
    """What `generate` wrote of its plant, if one plant made every episode."""
    plants = [episode.origin.get("plant") for episode in episodes]
    return plants[0] if all(plant == plants[0] for plant in plants) else None


def split(episodes: Sequence[Episode], seed: int) -> Split:
    """80:10:10 by episode. One or two episodes are first cut into stretches of time."""
    if len(episodes) < 3:
        episodes = [piece for episode in episodes for piece in _pieces(episode, 10 // len(episodes))]
    families = _families(episodes)
    shuffled = [families[index] for index in np.random.default_rng(seed).permutation(len(families))]
    # Dealing from a deck sorted by kind gives each part its share of the disturbed episodes.
    shuffled.sort(key=lambda family: bool(family[0].origin.get("disturbed")))
    tens = len(shuffled) - len(shuffled) % 10
    validation, test = range(0, max(tens, 1), 10), range(1, tens, 10)
    train = [index for index in range(len(shuffled)) if index not in validation and index not in test]
    return Split(*([e for index in part for e in shuffled[index]] for part in (train, validation, test)))


def _families(episodes: Sequence[Episode]) -> list[list[Episode]]:
    """An episode and its mirror image tell the same story, so they stay on one side of the split."""
    families: dict[Any, list[Episode]] = {}
    for index, episode in enumerate(episodes):
        families.setdefault(episode.origin.get("family", index), []).append(episode)
    return list(families.values()) if len(families) > 2 else [[episode] for episode in episodes]


def _files(paths: Sequence[Path]) -> Iterator[Path]:
    if not paths:
        raise InputError("No demonstrations were given. Name their files, or a folder of them.")
    seen = set()
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: there is no such file or folder. Check the path.")
        files = _data_in(path) if path.is_dir() else [path]
        if not files:
            raise InputError(f"{path}: holds no {format_names()} files. Name the folder that does.")
        for file in files:
            if file.resolve() not in seen:  # twice, it could fall on both sides of the split
                seen.add(file.resolve())
                yield file


def _data_in(folder: Path) -> list[Path]:
    """A .txt file beside other data is more likely a note than a log."""
    try:
        files = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror}). Check the path.") from error
    usual, other = ([f for f in files if f.suffix.lower() in kinds] for kinds in (FORMATS, PLAIN_TEXT))
    return usual or other


def _check_alike(episodes: Sequence[Episode]) -> None:
    stated: dict[str, Episode] = {}
    for episode in episodes:
        if _shape(episode) != _shape(episodes[0]):
            raise InputError(
                f"{episode.label}: is ragged against {episodes[0].label}: it has {_shape(episode)}, and "
                f"that has {_shape(episodes[0])}. Give every episode the same channels."
            )
        for name, unit in episode.units.items():
            if unit and (other := stated.setdefault(name, episode)).units[name].casefold() != unit.casefold():
                raise InputError(
                    f'{episode.label}: has "{name}" in {unit}, and {other.label} has it in '
                    f"{other.units[name]}. Convert one of them."
                )


def _shape(episode: Episode) -> str:
    fields = ", ".join(f"{name} of {field.size}" for name, field in sorted(episode.fields.items()))
    return f"sensors {', '.join(episode.sensors)}; {fields}"


def _pieces(episode: Episode, count: int) -> list[Episode]:
    rows = len(episode.readings)
    if rows < 2 * count:
        raise InputError(f"{episode.label}: has only {rows} rows. Give longer episodes, or at least three.")
    return [episode.rows(*ends) for ends in pairwise(rows * index // count for index in range(count + 1))]
