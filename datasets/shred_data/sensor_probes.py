"""Sensors named as places in a simulated field, for data that have no array of readings.

A probe is `pressure[12]`, `pressure[3,17]`, `pressure[random 3]`, or `velocity[0::2][12]`, which counts
within one interleaved component. A field's bare name stands for all its values.
"""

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
    """The name of the field in a probe: `pressure` for `pressure[3,17]`."""
    match = _PROBE.fullmatch(probe)
    return match["field"] if match else probe


def place_sensors(
    path: Path, probes: Sequence[str], named: Sequence[str], fields: Mapping[str, Field], seed: int
) -> dict[str, tuple[str, int]]:
    """Find the array and the index from which each sensor reads.

    Args:
        path: The file, for messages.
        probes: The sensors that the user asked for. If empty, all of `named`.
        named: The names of the channels of the array `sensors`.
        fields: The arrays of the first episode.
        seed: For probes that are placed at random.

    Returns:
        (array name, index) by sensor name, in order. A probe gives one sensor, such as `pressure[3]`, for
            each of its places.

    Raises:
        InputError: A probe names no field, lies outside its field, or repeats another.
    """
    places: dict[str, tuple[str, int]] = {}
    rng = np.random.default_rng(seed)
    for probe in probes or named:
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
    """The indices in its field that one probe stands for. Random ones avoid those already `taken`."""
    candidates = np.arange(field.size)[int(probe["first"] or 0) :: int(probe["stride"] or 1)]
    if probe["indices"]:
        indices = list(map(int, re.split("[ ,]+", probe["indices"])))
        if max(indices) >= len(candidates):
            raise InputError(f'{path}: "{probe[0]}" is past the end. Count from 0 to {len(candidates) - 1}.')
        return [int(candidates[index]) for index in indices]
    if probe["count"]:
        # A value that never changes, as on a wall, would tell the policy nothing.
        varying = np.setdiff1d(candidates[np.ptp(field.load()[:, candidates], axis=0) > 0], taken)
        if int(probe["count"]) > len(varying):
            raise InputError(f'{path}: "{probe[0]}" has only {len(varying)} values that change to pick from.')
        return sorted(rng.choice(varying, int(probe["count"]), replace=False).tolist())
    if not 0 < len(candidates) <= MAX_SENSORS:
        raise InputError(
            f'{path}: "{probe[0]}" has {len(candidates)} values. Pick some, as in '
            f'"{probe["field"]}[3,17]" or "{probe["field"]}[random 3]".'
        )
    return list(map(int, candidates))
