"""`shred_edge.train`: learn a policy from demonstrations, with the help of their plant if there is one."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shred_common.atomic import check_replaceable
from shred_common.errors import InputError
from shred_common.text_files import read_toml
from shred_data.applied_columns import likely_applied
from shred_data.dataset import common_period, read_demonstrations
from shred_edge.api.paths import as_paths
from shred_edge.closed_loop.plants.gap_settings import as_measured, rig_gap
from shred_edge.closed_loop.plants.plant_lookup import episodes_plant, stored_user_plant
from shred_edge.closed_loop.plants.plant_settings import with_measured_gap, with_plant_defaults
from shred_edge.extras import desktop_extra
from shred_train.settings import GAP_KEYS, Settings, load_settings
from shred_train.size_check import check_size
from shred_train.summary import RUN_FILE

if TYPE_CHECKING:
    from shred_edge.api.save_run import RunResult

log = logging.getLogger(__name__)


def train(
    data: str | PathLike[str] | Sequence[str | PathLike[str]],
    out: str | PathLike[str],
    *,
    config: str | PathLike[str] | None = None,
    plant: str | None = None,
    expert: str | None = None,
    from_run: str | PathLike[str] | None = None,
    like: str | PathLike[str] | None = None,
    like_controls: Sequence[str] | None = None,
    **settings: Any,
) -> "RunResult":
    """Learn a policy and a sensor forecaster from an expert's demonstrations, and write a run folder.

    The episodes are split into training, validation and test parts, and the policy is fitted in rounds.
    If there is a plant, it scores each round in closed loop, and its expert labels the policy's own rollouts
    for the next round (DAgger). The best round is kept. If training is interrupted, the same call resumes it.

    Args:
        data: A file or folder of demonstrations, or a list of them: logs, or the output of `generate`.
        out: The run folder to write, with `report.html` in it. An earlier run there is replaced.
        config: A TOML file of settings.
        plant: `"FILE.py:NAME"`, `"NAME.twin"`, `"gym:ID"` or `"MODEL.fmu"`. By default, the
            built-in plant that made the demonstrations, if any.
        expert: `"FILE.py:NAME"`, a function from an observation to an action, or a class of such functions,
            in place of the plant's own expert. `gym:ID` and `MODEL.fmu` have none of their own.
        from_run: A run to go on from, as `--from` names it. Its settings are the defaults, and the policy is
            fitted again to its demonstrations together with `data`, such as records of it driving the rig.
        like: A short log of the real rig, from which to measure the settings `noise`, `resolution`, `bias`,
            `delay` and `gain_error`, except those that are given. Its columns are named as the sensors are.
        like_controls: That log's columns of commands, in order. By default, named as the controls are.
        **settings: Any keys of the config file, which they override. Logs need `sensors` and `controls`,
            each a list of column names. Others are `encoder`, `max_weights`, `period` (seconds), `window`
            (steps), `epochs` and `seed`. `docs/reference/training-settings.md` lists them all.

    Returns:
        A dictionary with these keys, as `shred-edge train --json` prints it.

        errors: the offline errors of each output and of the forecast, as `evaluate` gives them.
        errors_on: the part that they were measured on: `"test"`, or `"validation"` if there is none.
        rounds: for each round, its learning curves (`policy`, `forecaster`), its `score`, and whether it was
            `kept`. With a plant the score is the closed-loop `cost_ratio`, and otherwise a validation error.
        encoder: the `name` of the encoder that was chosen, and the `reason`.
        horizon: the error at each step after all sensors fail, of the `forecast` and of a `hold` of the last
            reading.
        spectra: the singular values of each output that is compressed by POD.
        plant: the plant's `name` and `preset`, or None.
        episodes: the number of episodes in each part.
        settings: every setting, as it was used.

    Raises:
        InputError: A setting is unknown or out of range, the data cannot be read or do not agree with each
            other or with the plant, or `out` holds something other than a run.
        ShredError: Training or the plant fails. No half-written run is left.
    """
    chosen, out = load_settings(Path(config) if config else None, settings), Path(out)
    check_replaceable(out, RUN_FILE)
    explicit = _explicit_keys(config, settings)
    if from_run:
        with desktop_extra("train"):
            from shred_edge.api.continue_run import continued
        episodes, chosen = continued(
            Path(from_run), as_paths(data), {key: getattr(chosen, key) for key in explicit}
        )
    else:
        episodes = read_demonstrations(as_paths(data), chosen)
    period_s = common_period(episodes, chosen.period)
    spec = episodes_plant(episodes, period_s, plant, expert)
    if not from_run:
        chosen = with_plant_defaults(chosen, spec, episodes[0], explicit)
    if like:
        chosen = with_measured_gap(chosen, spec, episodes[0], Path(like), like_controls, explicit)
    if gap := rig_gap(chosen.to_json(), episodes[0].sensors):
        if not spec and explicit.intersection(GAP_KEYS):
            raise InputError("train: a gap to the real rig is added to a simulator. Name it with --plant.")
        spec, episodes = spec and replace(spec, gap=gap), as_measured(episodes, gap, chosen.seed)
    check_size(episodes, chosen)
    if chosen.controls and not chosen.applied and chosen.encoder != "window" and not from_run:
        _suggest_applied(episodes[0].path, chosen)
    with desktop_extra("train"):  # only now, so that bad input is refused without waiting for torch
        from shred_edge.api.save_run import save_run
        from shred_edge.closed_loop.training_simulator import PlantSimulator
        from shred_train.fit.checkpoints import CheckpointStore
        from shred_train.pipeline import describe_job, train_run, without_windup
    episodes = without_windup(episodes, chosen)
    simulator = PlantSimulator(spec, chosen.seed, len(episodes)) if spec else None
    job = describe_job(episodes, chosen) + (f"{spec.described} {spec.version()}" if spec else "")
    checkpoints = CheckpointStore(out, job)
    described = spec.described if spec else stored_user_plant(episodes)
    run = train_run(episodes, chosen, checkpoints, simulator, described)
    return save_run(run, out, checkpoints, episodes)


def _suggest_applied(path: Path, settings: Settings) -> None:
    for control, column in likely_applied(path, settings).items():
        log.info('If "%s" is what the plant really got, give --applied "%s=%s"', column, control, column)


def _explicit_keys(config: str | PathLike[str] | None, settings: dict[str, Any]) -> set[str]:
    """Return the names of the settings that the user gave, as keywords or in the config file."""
    keywords = {key for key, value in settings.items() if value is not None}
    return keywords.union(read_toml(Path(config))) if config else keywords
