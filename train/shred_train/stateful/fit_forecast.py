"""Fitting a stateful policy's linear forecast of the next reading."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from shred_train.stateful.gaps import with_gaps
from shred_train.stateful.model import StatefulModel, forecast_features
from shred_train.stateful.series import Series

RIDGES = (1e-7, 1e-5, 1e-3, 1e-2, 1e-1, 1.0)
MAX_EPISODES, MAX_STEPS = 50, 500  # on which the ridges are compared


def with_linear_forecast(model: StatefulModel, episodes: Sequence[Series]) -> StatefulModel:
    """Regress each row's next change on `forecast_features`.

    The best forecast of one step can be unstable once it reads its own output. So the ridge is chosen by the
    error when readings are lost.
    """
    features = np.concatenate([forecast_features(each.rows)[:-1][each.labelled[1:]] for each in episodes])
    changes = np.concatenate([np.diff(each.rows, axis=0)[each.labelled[1:]] for each in episodes])
    size = np.sqrt(np.mean(features**2, axis=0)).clip(1e-6)
    features /= size
    gram, moments = features.T @ features / len(features), features.T @ changes / len(features)
    sample = [each.head(int(each.labelled.argmax()) + MAX_STEPS) for each in episodes[:MAX_EPISODES]]

    def error(candidate: StatefulModel) -> float:
        with torch.random.fork_rng():
            torch.manual_seed(0)  # the same gaps for every candidate
            return sum(float(abs(each.rows - each.readings).sum()) for each in with_gaps(candidate, sample))

    fits = (np.linalg.solve(gram + ridge * np.eye(len(gram)), moments).T / size for ridge in RIDGES)
    return min((replace(model, forecast=forecast) for forecast in fits), key=error)
