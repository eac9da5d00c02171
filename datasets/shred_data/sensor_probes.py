"""Sensors as places in a field: `pressure[12]`, `velocity[0::2][12]` or `pressure[random 3]`."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from shred_common.errors import InputError, suggest
from shred_data.episode import Field

MAX_SENSORS = 1000
_PROBE = re.compile(
    r"(?P<field>.+?)(?:\[(?P<first>\d+)::(?P<stride>[1-9]\d*)\])?"
    r"(?:\[ *(?:random *(?P<count>[1-9]\d*)|(?P<indices>\d+(?:[ ,]+\d+)*)) *\])?",
    re.DOTALL,
)


def field_of(probe: str) -> str:
    match = _PROBE.fullmatch(probe)
    return match["field"] if match else probe


def place_sensors(
    path: Path, asked: Sequence[str], named: Sequence[str], fields: Mapping[str, Field], seed: int
) -> dict[str, tuple[str, int]]:
    """Each sensor's array and index, by its name. named: the channels of the array `sensors`."""
    places: dict[str, tuple[str, int]] = {}
    rng = np.random.default_rng(seed)
    for probe in asked or named:
        match = _PROBE.fullmatch(probe)
        if probe in named:
            found = {probe: ("sensors", named.index(probe))}
        elif match and (name := match["field"]) in fields:
            taken = [index for field, index in places.values() if field == name]
            found = {f"{name}[{i}]": (name, i) for i in _indices(path, match, fields[name], taken, rng)}
        else:
            raise InputError(
                f'{path}: has no sensor "{probe}". {suggest(field_of(probe), [*named, *fields])}'
            )
        if twice := found.keys() & places.keys():
            raise InputError(f'{path}: "{min(twice)}" is among the sensors twice. Name it once.')
        places |= found
    return places


def _indices(
    path: Path, probe: re.Match[str], field: Field, taken: Sequence[int], rng: np.random.Generator
) -> list[int]:
    among = np.arange(field.size)[int(probe["first"] or 0) :: int(probe["stride"] or 1)]
    if probe["indices"]:
        indices = list(map(int, re.split("[ ,]+", probe["indices"])))
        if max(indices) >= len(among):
            raise InputError(f'{path}: "{probe[0]}" is past the end. Count from 0 to {len(among) - 1}.')
        return [int(among[index]) for index in indices]
    if probe["count"]:
        # A value that never changes, as on a wall, would tell the policy nothing.
        lively = np.setdiff1d(among[np.ptp(field.load()[:, among], axis=0) > 0], taken)
        if int(probe["count"]) > len(lively):
            raise InputError(f'{path}: "{probe[0]}" has only {len(lively)} values that change to pick from.')
        return sorted(rng.choice(lively, int(probe["count"]), replace=False).tolist())
    if not 0 < len(among) <= MAX_SENSORS:
        raise InputError(
            f'{path}: "{probe[0]}" has {len(among)} values. Pick some, as in "{probe["field"]}[3,17]" or '
            f'"{probe["field"]}[random 3]".'
        )
    return list(map(int, among))
