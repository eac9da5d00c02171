"""Importing as one call: a model trained elsewhere, checked against its data, becomes a run."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from shred_common.atomic import check_replaceable
from shred_common.errors import InputError
from shred_data.dataset import common_period, read_demonstrations
from shred_data.episode import Episode
from shred_edge.api.paths import as_paths
from shred_edge.api.save_run import save_run
from shred_edge.closed_loop.plant_lookup import episodes_plant, stored_user_plant
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.importers.conversion import convert, match
from shred_train.importers.matching import PYSHRED_DELAYED, ImportHints
from shred_train.importers.pod_basis import SavedBasis
from shred_train.importers.state_dicts import read_forecaster, read_policy
from shred_train.pipeline import describe_job
from shred_train.run_folder import RUN_FILE
from shred_train.settings import load_settings

MAX_ERROR = 0.7  # of the data's spread: a model this far out explains half their variance


def import_model(
    checkpoint: str | PathLike[str],
    data: str | PathLike[str] | Sequence[str | PathLike[str]],
    out: str | PathLike[str],
    *,
    window: int,
    forecaster: str | PathLike[str] | None = None,
    basis: str | PathLike[str] | None = None,
    outputs: Sequence[str] | None = None,
    pyshred: str | None = None,
    train_share: float | None = None,
    max_error: float = MAX_ERROR,
    config: str | PathLike[str] | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Write the run folder `out` from a shred-c, SHRED-ROM or PySHRED state dict, and return its scores.

    `data` are what it was trained on, and `window` its lag. `settings` say how to read the data, as for
    `train`, and `ranks` gives each field's number of modes. `docs/guides/importing.md` explains the rest.
    Raises ShredError if a control misses the data by more than `max_error` of their spread.
    """
    sources = [Path(path) for path in (checkpoint, forecaster, basis) if path]
    policy, out = read_policy(Path(checkpoint)), Path(out)
    theirs = read_forecaster(Path(forecaster), policy) if forecaster else None
    chosen = load_settings(Path(config) if config else None, settings | {"window": window}, "import")
    for part in filter(None, (policy, theirs)):
        chosen = chosen.changed(str(part.path), part.sizes)
    check_replaceable(out, RUN_FILE)
    episodes = read_demonstrations(as_paths(data), chosen)
    _keep_out_of(out, [*sources, *(episode.path for episode in episodes)])
    period_s = common_period(episodes, chosen.period)
    saved = SavedBasis.load(Path(basis), episodes[0]) if basis else SavedBasis()
    hints = ImportHints(
        saved, outputs or saved.words("outputs"), _share(train_share), _version(pyshred, saved)
    )

    found = match(policy, episodes, chosen, hints, max_error)
    stamps = [(path.stat().st_size, path.stat().st_mtime_ns) for path in sources]
    checkpoints = CheckpointStore(
        out, describe_job(episodes, chosen) + repr([stamps, found.delayed, train_share])
    )
    run = convert(policy, theirs, found, episodes, chosen, checkpoints, _plant(episodes, period_s))
    return save_run(run, out, checkpoints)


def _keep_out_of(out: Path, inputs: Sequence[Path]) -> None:
    for path in inputs:
        if out.resolve() in path.resolve().parents:
            raise InputError(f"{out}: holds {path}, which the run could overwrite. Name another folder.")


def _share(share: float | None) -> float | None:
    if share is not None and not 0 < share <= 1:
        raise InputError(f"import: the train share is {share}. Make it above 0 and at most 1, such as 0.8.")
    return share


def _version(given: str | None, saved: SavedBasis) -> str | None:
    """Such as "1.0", of "v1.0.21"."""
    if not (text := given or "".join(saved.words("pyshred"))):
        return None
    if (version := ".".join(str(text).lstrip("v").split(".")[:2])) not in PYSHRED_DELAYED:
        raise InputError(
            f'import: PySHRED "{text}" is not known here. Give --pyshred {" or ".join(PYSHRED_DELAYED)}.'
        )
    return version


def _plant(episodes: Sequence[Episode], period_s: float) -> Any:
    """The plant that made the data, for `export` to score the model on."""
    if described := stored_user_plant(episodes):
        return described
    spec = episodes_plant(episodes, period_s)
    return spec and spec.described
