"""Turn the training settings that describe a real rig into the gap that simulation adds to a plant."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from shred_common.errors import InputError, suggest
from shred_data.episode import Episode
from shred_sim.rig_gap import RigGap
from shred_train.settings import GAP_KEYS


def rig_gap(settings: Mapping[str, Any], sensors: Sequence[str]) -> RigGap | None:
    """The gap that these settings ask for, or None. One number stands for every sensor but the set points."""
    if not any(settings.get(key) for key in GAP_KEYS):
        return None
    setpoints = settings.get("setpoints", {}).values()

    def by_sensor(key: str) -> tuple[float, ...]:
        sizes = settings.get(key) or 0.0
        if not isinstance(sizes, Mapping):
            return tuple(0.0 if name in setpoints else sizes for name in sensors)
        for name in sizes:
            if name not in sensors:
                raise InputError(f'--{key} names "{name}", which is not a sensor. {suggest(name, sensors)}')
        return tuple(sizes.get(name, 0.0) for name in sensors)

    delay = settings.get("delay") or 0
    return RigGap(
        by_sensor("noise"),
        by_sensor("resolution"),
        by_sensor("bias"),
        (0, delay) if isinstance(delay, int) else (delay[0], delay[1]),
        settings.get("gain_error") or 0.0,
        tuple(index for index, name in enumerate(sensors) if name in setpoints),
    )


def as_measured(episodes: Sequence[Episode], gap: RigGap, seed: int) -> list[Episode]:
    """The episodes, with those from a simulator as the rig's sensors would have read them."""

    def measured(index: int, episode: Episode) -> Episode:
        sensors = gap.draw(np.random.default_rng([seed, index]))
        readings = np.array([sensors.measure(row) for row in episode.readings], float)
        return replace(episode, readings=readings, origin={**episode.origin, "measured": True})

    return [
        measured(index, each) if "plant" in each.origin and "measured" not in each.origin else each
        for index, each in enumerate(episodes)
    ]
