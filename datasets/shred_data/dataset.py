"""Finding episodes in files and folders, checking that they agree, and splitting them."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from shred_common.errors import InputError, suggest
from shred_common.paths import matching_paths
from shred_common.periods import same_period
from shred_data.episode import Episode
from shred_data.load import FORMATS, format_names, read_file, read_topic_files
from shred_data.selection import DEFAULT_SELECTION, DataSelection
from shred_data.tables.table import MissingColumnError

PLAIN_TEXT_SUFFIXES = (".txt", ".dat", ".log", ".lvm")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Split:
    """Episodes divided for training, validation and testing. No step is in two parts."""

    train: list[Episode]
    validation: list[Episode]  # used to choose the best checkpoint
    test: list[Episode]  # used only for the final errors. Empty if there are under ten episodes


def read_demonstrations(paths: Sequence[Path], selection: DataSelection = DEFAULT_SELECTION) -> list[Episode]:
    """Read every episode in these files and folders, with the channels that `selection` names.

    A folder stands for the data files directly in it, and a pattern such as `episode*.csv` for those that
    it matches, in order of name. Files of one folder that each hold some of the channels are joined by time.
    A record is read too: with its incumbent as the expert, or else with a warning that it holds no expert.

    Returns:
        At least one episode. All have the same sensors, fields and units, but may differ in length.

    Raises:
        InputError: A file is absent, unreadable or ambiguous, or the episodes do not agree.
    """
    if selection.applied:  # read as further controls, and then set apart
        selection = replace(
            selection, controls=(*(selection.controls or ["control"]), *selection.applied.values())
        )
    names = [*selection.sensors, *selection.controls]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f'"{twice[0]}" is named twice among the sensors and controls. Name it once.')
    episodes: list[Episode] = []
    for _, group in groupby(_find_files(paths), lambda path: path.parent):
        files = list(group)
        try:
            for path in files:
                episodes += read_file(path, selection)
                if selection.sensors:  # those picked at random in the first file are the same in the rest
                    selection = replace(selection, sensors=episodes[0].sensors)
        except MissingColumnError:
            if path != files[0] or not (joined := read_topic_files(files, selection)):
                raise
            episodes += joined
    _check_same_channels(episodes)
    _warn_of_records(episodes)
    return [_with_applied(episode, selection.applied) for episode in episodes]


def _with_applied(episode: Episode, columns: Mapping[str, str]) -> Episode:
    """Move the columns that hold what was applied out of the controls."""
    controls = {name: field for name, field in episode.controls.items() if name not in columns.values()}
    for name, column in columns.items():
        if name not in controls:
            raise InputError(f'--applied names "{name}", which is not a control. {suggest(name, controls)}')
        if episode.controls[column].size != controls[name].size:
            raise InputError(f'{episode.label}: "{column}" and "{name}" differ in size. Check --applied.')
    applied = {name: episode.controls[column] for name, column in columns.items()}
    return replace(episode, controls=controls, applied={**episode.applied, **applied})


def common_period(episodes: Sequence[Episode], requested_s: float | None = None) -> float:
    """Return the period that the episodes share, in seconds.

    Args:
        episodes: As read by `read_demonstrations`.
        requested_s: The user's `--period`, if any. Logs have been resampled to it, but arrays never are.

    Raises:
        InputError: The periods differ, or none is known.
    """
    periods = {episode.label: episode.period_s for episode in episodes if episode.period_s}
    if not periods and not requested_s:
        raise InputError(
            f"{episodes[0].label}: has no time column or `period`. Give --period SECONDS if each row is one "
            "step, or else name the time with --time."
        )
    typical = requested_s or sorted(periods.values())[len(periods) // 2]
    for label, period_s in periods.items():
        if same_period(period_s, typical):
            continue
        if requested_s:
            raise InputError(
                f"{label}: has a period of {period_s:g} s, and arrays are not resampled to "
                f"{requested_s:g} s. Leave out --period, or fix the file's `period`."
            )
        raise InputError(
            f"{label}: has a period of {period_s:g} s, where others have {typical:g} s. "
            "A policy has one period: give --period to resample the logs, or leave this out."
        )
    return typical


def common_plant(episodes: Sequence[Episode]) -> Any:
    """The description of the plant that `generate` stored, or None unless all episodes have the same."""
    plants = [episode.origin.get("plant") for episode in episodes if not episode.origin.get("generation")]
    return plants[0] if plants and all(plant == plants[0] for plant in plants) else None


def split(episodes: Sequence[Episode], seed: int) -> Split:
    """Split the episodes at random, 80:10:10.

    Whole episodes are dealt out, because neighbouring steps are too alike to test each other. One or two
    episodes are first cut into ten pieces in all.
    """
    if len(episodes) < 3:
        episodes = [piece for episode in episodes for piece in _cut_into_pieces(episode, 10 // len(episodes))]
    families = _families(episodes)
    shuffled = [families[index] for index in np.random.default_rng(seed).permutation(len(families))]
    # Stratify: taking every tenth of a sorted list gives each part its share of the disturbed episodes.
    shuffled.sort(key=lambda family: bool(family[0].origin.get("disturbed")))
    tens = len(shuffled) - len(shuffled) % 10
    validation, test = range(0, max(tens, 1), 10), range(1, tens, 10)
    train = [index for index in range(len(shuffled)) if index not in validation and index not in test]

    def members(indices: Sequence[int]) -> list[Episode]:
        return [episode for index in indices for episode in shuffled[index]]

    return Split(members(train), members(validation), members(test))


def _families(episodes: Sequence[Episode]) -> list[list[Episode]]:
    """Group each episode with its mirror image, so that the pair stays on one side of the split."""
    families: dict[Any, list[Episode]] = {}
    for index, episode in enumerate(episodes):
        families.setdefault(episode.origin.get("family", index), []).append(episode)
    return list(families.values()) if len(families) > 2 else [[episode] for episode in episodes]


def _find_files(paths: Sequence[Path]) -> Iterator[Path]:
    if not paths:
        raise InputError("No demonstrations were given. Name their files, or a folder of them.")
    seen = set()
    for path in chain(*map(_existing, paths)):
        files = _data_files_in(path) if path.is_dir() else [path]
        if not files:
            raise InputError(f"{path}: holds no {format_names()} files. Name the folder that does.")
        for file in files:
            if file.resolve() not in seen:  # read twice, it could fall on both sides of the split
                seen.add(file.resolve())
                yield file


def _existing(pattern: Path) -> list[Path]:
    if found := matching_paths(pattern):
        return found
    raise InputError(f"{pattern}: there is no such file or folder. Check the path.")


def _data_files_in(folder: Path) -> list[Path]:
    """List a folder's data files. A .txt file beside other data is more likely a note, and is left out."""
    try:
        files = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror}). Check the path.") from error
    known = [file for file in files if file.suffix.lower() in FORMATS]
    return known or [file for file in files if file.suffix.lower() in PLAIN_TEXT_SUFFIXES]


def _warn_of_records(episodes: Sequence[Episode]) -> None:
    if records := list(dict.fromkeys(episode.path for episode in episodes if episode.by_policy)):
        log.warning(
            "%s: is a record from `run` or `replay`%s, so its commands are a policy's, not an expert's. "
            "Training on them copies that policy with its mistakes, and a small error shows only agreement "
            "with it. `shred-edge record` logs an expert.",
            records[0],
            f" (one of {len(records)})" if len(records) > 1 else "",
        )


def _check_same_channels(episodes: Sequence[Episode]) -> None:
    expected = _describe_channels(episodes[0])
    first_with_unit: dict[str, Episode] = {}
    for episode in episodes:
        if (channels := _describe_channels(episode)) != expected:
            raise InputError(
                f"{episode.label}: is ragged against {episodes[0].label}: it has {channels}, and "
                f"that has {expected}. Give every episode the same channels."
            )
        for name, unit in episode.units.items():
            if not unit:
                continue
            other = first_with_unit.setdefault(name, episode)
            if other.units[name].casefold() != unit.casefold():
                raise InputError(
                    f'{episode.label}: has "{name}" in {unit}, and {other.label} has it in '
                    f"{other.units[name]}. Convert one of them."
                )


def _describe_channels(episode: Episode) -> str:
    fields = ", ".join(f"{name} of {field.size}" for name, field in sorted(episode.fields.items()))
    return f"sensors {', '.join(episode.sensors)}; {fields}"


def _cut_into_pieces(episode: Episode, count: int) -> list[Episode]:
    rows = len(episode.readings)
    if rows < 2 * count:
        raise InputError(f"{episode.label}: has only {rows} rows. Give longer episodes, or at least three.")
    return [episode.rows(*ends) for ends in pairwise(rows * index // count for index in range(count + 1))]
