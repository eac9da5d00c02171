"""The data and the settings with which `train --from RUN` goes on: the run's own, and the new beside them."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from shred_common.errors import InputError
from shred_data.dataset import read_demonstrations
from shred_data.episode import Episode, Field
from shred_train.evaluation import predict
from shred_train.kept_data import read_kept
from shred_train.model.build import forward_fill
from shred_train.run_folder import Run
from shred_train.settings import Settings

log = logging.getLogger(__name__)


def continued(
    folder: Path, paths: Sequence[Path], changes: Mapping[str, Any]
) -> tuple[list[Episode], Settings]:
    """Return the run's demonstrations and those at `paths`, and its settings with these changes.

    Raises:
        InputError: The new data do not fit the run, or it keeps no data and only records are given.
    """
    run = Run.load(folder)
    manifest, old = run.model.manifest, read_kept(folder, run.model)
    settings = replace(run.settings, encoder=manifest.encoder).changed("train", dict(changes))
    if "improved" in run.summary:
        log.warning("%s: what `improve` did is not kept. Run it again on the new run.", folder)
    controls = changes.get("controls") or [output.name for output in manifest.controls]
    selection = replace(
        settings, sensors=tuple(manifest.sensors), controls=tuple(controls), period=manifest.period_s
    )
    known, generation = (
        set(map(_digest, old)),
        1 + max((each.origin.get("generation", 0) for each in old), default=0),
    )
    new = []
    for path in paths:  # one at a time, since logs and records may differ in what they hold
        for episode in read_demonstrations([path], selection):
            if _digest(episode) not in known:
                known.add(_digest(episode))
                origin = {
                    **episode.origin,
                    "generation": generation if episode.origin.get("incumbent") or old else 0,
                }
                new.append(_as_outputs_of(run, replace(episode, origin=origin)))
    if not old and all(episode.origin.get("incumbent") for episode in new):
        raise InputError(
            f"{folder}: keeps no demonstrations, being imported, improved or older, so they would "
            "be forgotten. Name their files too, beside the records."
        )
    steps = [sum(len(each.readings) for each in part) for part in (new, old)]
    log.info("Adding %d steps to the %d that %s was trained on.", *steps, folder)
    return [*old, *new], replace(settings, controls=run.settings.controls, period=manifest.period_s)


def _digest(episode: Episode) -> bytes:
    return hashlib.sha256(episode.readings.astype(np.float64).tobytes()).digest()


def _as_outputs_of(run: Run, episode: Episode) -> Episode:
    """Name the episode's commands as the run's are, in order. What it cannot estimate, the run estimates."""
    manifest = run.model.manifest
    sizes = [output.size for output in manifest.controls]
    if (size := sum(field.size for field in episode.controls.values())) != sum(sizes):
        raise InputError(
            f"{episode.label}: has {size} values in a command, and the run's policy gives {sum(sizes)}. "
            "Name them all with --controls, in the policy's order."
        )

    def renamed(fields: Mapping[str, Field]) -> dict[str, Field]:
        parts = np.hsplit(np.hstack([field.load() for field in fields.values()]), np.cumsum(sizes)[:-1])
        return {
            name: Field(x.shape[1], partial(np.array, x))
            for name, x in zip(manifest.control_ranks, parts, strict=True)
        }

    if list(episode.controls) != list(manifest.control_ranks):
        applied = renamed({**episode.controls, **episode.applied}) if episode.applied else {}
        episode = replace(episode, controls=renamed(episode.controls), applied=applied)
    estimates = {each.name: episode.estimates.get(each.name) for each in manifest.estimates}
    if all(estimates.values()):
        return replace(episode, estimates={name: field for name, field in estimates.items() if field})
    values, _ = predict(run.model, replace(episode, readings=forward_fill(episode)))
    guessed = {name: Field(values[name].shape[1], partial(np.array, values[name])) for name in estimates}
    return replace(episode, estimates=guessed)
