"""`shred_edge.import_model`: turn a model that was trained elsewhere into a run folder."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from shred_common.atomic import check_replaceable
from shred_common.errors import InputError
from shred_data.dataset import common_period, read_demonstrations
from shred_data.episode import Episode
from shred_edge.api.paths import as_paths
from shred_edge.api.save_run import RunResult, save_run
from shred_edge.closed_loop.plants.plant_lookup import episodes_plant, stored_user_plant
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.importers.conversion import convert, match
from shred_train.importers.matching import PYSHRED_DELAYED, ImportHints
from shred_train.importers.pod_basis import SavedBasis
from shred_train.importers.state_dicts import read_forecaster, read_policy
from shred_train.pipeline import describe_job
from shred_train.settings import load_settings
from shred_train.size_check import check_size
from shred_train.summary import RUN_FILE, PlantDescription

MAX_ERROR = 0.7  # of the data's standard deviation: a model this far out explains half their variance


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
) -> RunResult:
    """Import a model of shred-c, SHRED-ROM or PySHRED as a run folder, which `export` takes like any other.

    A state dict holds neither the POD (proper orthogonal decomposition) basis nor the scaling. Whatever the
    arguments do not state is recovered from the training data, and the result is checked against those data.
    No code in the files is run. `docs/guides/importing.md` has examples.

    Args:
        checkpoint: The policy's state dict, as saved by `torch.save(model.state_dict(), FILE)`.
        data: The files or folders that the model was trained on.
        out: The run folder to write. An earlier run there is replaced.
        window: The `lag` or `lags` that the model was trained with.
        forecaster: shred-c's second state dict. Without one, a forecaster is trained.
        basis: A file with the modes and scaling of training. Without one, they are rebuilt from the data.
        outputs: The fields that the network gives, in its order. By default they are inferred.
        pyshred: The PySHRED version that trained it, "1.0" or "1.1". By default, the one that fits better.
        train_share: The model was trained on this first part of the data: above 0, and at most 1.
            The default is 0.8 for PySHRED, and otherwise the part is taken as unknown.
        max_error: The largest error to accept in a control, as a share of its standard deviation.
        config: A TOML file of settings, as for `train`.
        **settings: Keys of that file, which override it. They say how to read the data, as for `train`.
            `ranks` gives each field's number of modes, and `epochs` and `seed` apply to a new forecaster.

    Returns:
        The run's provenance and scores, as `train` returns them, with errors measured on all the data.
        The further key `imported` says where the model is `from`, how each of its `outputs` was matched,
        and whether the `forecaster` was "imported" or "trained".

    Raises:
        InputError: A file or setting is unfit, or the architecture cannot be run.
        ShredError: A control's error is over `max_error`. Nothing is written.
    """
    sources = [Path(path) for path in (checkpoint, forecaster, basis) if path]
    out = Path(out)
    policy = read_policy(Path(checkpoint))
    saved_forecaster = read_forecaster(Path(forecaster), policy) if forecaster else None
    chosen = load_settings(Path(config) if config else None, settings | {"window": window}, "import")
    for part in filter(None, (policy, saved_forecaster)):
        chosen = chosen.changed(str(part.path), part.sizes)
    check_replaceable(out, RUN_FILE)
    episodes = read_demonstrations(as_paths(data), chosen)
    check_size(episodes, chosen)
    _check_no_input_inside(out, [*sources, *(episode.path for episode in episodes)])
    period_s = common_period(episodes, chosen.period)
    saved = SavedBasis.load(Path(basis), episodes[0]) if basis else SavedBasis()
    hints = ImportHints(
        saved,
        outputs or saved.words("outputs"),
        _checked_share(train_share),
        _pyshred_version(pyshred, saved),
    )

    found = match(policy, episodes, chosen, hints, max_error)
    stamps = [(path.stat().st_size, path.stat().st_mtime_ns) for path in sources]
    job = describe_job(episodes, chosen) + repr([stamps, found.delayed, train_share])
    checkpoints = CheckpointStore(out, job)
    run = convert(policy, saved_forecaster, found, episodes, chosen, checkpoints, _plant(episodes, period_s))
    return save_run(run, out, checkpoints)


def _check_no_input_inside(out: Path, inputs: Sequence[Path]) -> None:
    for path in inputs:
        if out.resolve() in path.resolve().parents:
            raise InputError(f"{out}: holds {path}, which the run could overwrite. Name another folder.")


def _checked_share(share: float | None) -> float | None:
    if share is not None and not 0 < share <= 1:
        raise InputError(f"import: the train share is {share}. Make it above 0 and at most 1, such as 0.8.")
    return share


def _pyshred_version(stated: str | None, saved: SavedBasis) -> str | None:
    """Return the version that the user or the basis file states, such as "1.0" for "v1.0.21"."""
    if not (text := stated or "".join(saved.words("pyshred"))):
        return None
    if (version := ".".join(str(text).lstrip("v").split(".")[:2])) not in PYSHRED_DELAYED:
        raise InputError(
            f'import: PySHRED "{text}" is not known here. Give --pyshred {" or ".join(PYSHRED_DELAYED)}.'
        )
    return version


def _plant(episodes: Sequence[Episode], period_s: float) -> PlantDescription | None:
    """Describe the plant that made the data, if any, so that `export` can score the model on it."""
    described: PlantDescription | None = stored_user_plant(episodes)
    if described:
        return described
    spec = episodes_plant(episodes, period_s)
    return spec.described if spec else None
