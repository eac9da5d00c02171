"""Offline errors: how far a policy's outputs are from the expert's, given the same readings."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from shred_common.arrays import Float64
from shred_common.metrics import ErrorNorms
from shred_data.episode import Episode, Snapshots

# From an episode to the values of each output, and the forecast of each step.
Predictor = Callable[[Episode], tuple[Mapping[str, Snapshots], Float64]]


def offline_errors(predict: Predictor, episodes: Iterable[Episode]) -> dict[str, dict[str, float]]:
    """Run `predict` on each episode, and compare its outputs with the episode's fields.

    Returns:
        `mean_relative` and `relative_l2` for each output that the episodes have, and for "forecast", the
            one-step forecast of the readings. Missing readings are not scored.
    """
    errors: dict[str, ErrorNorms] = defaultdict(ErrorNorms)
    for episode in episodes:
        outputs, forecasts = predict(episode)
        for name, values in outputs.items():
            if name in episode.fields:
                errors[name].add(episode.fields[name].load(), values)
        known = np.isfinite(episode.readings)
        # As in the paper, the first reading is not scored: nothing came before it.
        errors["forecast"].add(np.where(known, episode.readings, 0)[1:], np.where(known, forecasts, 0)[1:])
    return {name: error.to_json() for name, error in errors.items()}
