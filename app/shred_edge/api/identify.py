"""`shred_edge.identify`: fit a twin of a rig to its logs, and say whether it can be trusted."""

from collections.abc import Sequence
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypedDict

from shred_common.atomic import check_writable
from shred_common.errors import InputError, suggest
from shred_data.dataset import common_period, read_demonstrations
from shred_data.episode import Episode
from shred_data.selection import DataSelection
from shred_edge.api.paths import as_paths, refuse_to_overwrite
from shred_edge.report.text import table
from shred_edge.report.twin_report import score_rows, twin_rows, twin_verdict, write_twin_report
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.pipeline import describe_job
from shred_train.settings import load_settings
from shred_twin.identify.experiment import Experiment
from shred_twin.identify.judgement import Scores
from shred_twin.identify.pipeline import hold_out, identify_twin
from shred_twin.twin_file import SUFFIX, write_twin

DATA_OPTIONS = [field.name for field in fields(DataSelection) if field.name != "estimates"]


class ExperimentSummary(TypedDict):
    """The experiment that an untrusted twin asks for."""

    file: str
    amplitudes: dict[str, float]
    duration_s: float


class IdentifyResult(TypedDict):
    """What `identify` returns."""

    trusted: bool
    reasons: list[str]
    closed_loop_r2: Scores
    tracking_error_r2: Scores
    command_r2: Scores
    free_run_rmse: Scores
    free_run_r2: Scores
    setpoints: dict[str, str]
    nonlinear: bool
    tested_on: list[str]
    experiment: ExperimentSummary | None
    summary: str


def identify(
    data: str | PathLike[str] | Sequence[str | PathLike[str]],
    out: str | PathLike[str],
    *,
    test: str | PathLike[str] | Sequence[str | PathLike[str]] | None = None,
    report: str | PathLike[str] | None = None,
    external: Sequence[str] = (),
    **options: Any,
) -> IdentifyResult:
    """Fit a twin to logs of an open or a closed loop, judge it on logs that it never saw, and write it.

    A twin is a small ensemble of models of the plant, with a clone of the logged controller. Give its file
    as the `plant` of any other function. One that is not trusted is written too, and marked as such.

    Args:
        data: A file or folder of logs, or a list of them.
        out: The `.twin` file to write. It is replaced if it exists.
        test: Logs to judge the twin by. By default the last fifth of `data` is kept out of the fit for that.
        report: An HTML file to write, with measured against simulated signals, and step responses.
        external: Sensors that the commands do not affect, such as the room's temperature. By default they
            are found from the data.
        **options: How to read the logs, as for `train`: `sensors`, `controls`, `period`, `time`, `skip`,
            `setpoints`, `limits`, `applied` and `seed`.

    Returns:
        A dictionary with these keys, as `shred-edge identify --json` prints it. A score is None where there
        is nothing to measure: in closed loop for open-loop logs, and running free for an unstable plant.

        trusted, reasons: whether the twin can be trusted, and if not, why.
        closed_loop_r2, tracking_error_r2, command_r2: under the logged control law, by reading or command.
        free_run_rmse, free_run_r2: given the logged commands, by reading.
        setpoints: the set point of each reading that has one, given or found.
        nonlinear: whether the models have a network.
        tested_on: the logs behind the scores.
        experiment: None for a trusted twin. Otherwise the `file`, beside `out`, that holds the excitation
            to log next, with its `amplitudes` and `duration_s`.
        summary: all of this in words.

    Raises:
        InputError: An option is wrong, the logs cannot be read or are too short, or `out` cannot be written.
    """
    if unknown := options.keys() - set(DATA_OPTIONS):
        raise InputError(
            f'identify: there is no option "{min(unknown)}". {suggest(min(unknown), DATA_OPTIONS)}'
        )
    settings, out = load_settings(None, options | {"estimates": ()}, "identify"), Path(out)
    if out.suffix.lower() != SUFFIX:
        raise InputError(
            f"{out}: must end in {SUFFIX}, by which --plant knows a twin. Name it {out.stem}{SUFFIX}."
        )
    episodes = read_demonstrations(as_paths(data), settings)
    period_s = common_period(episodes, settings.period)
    if test:
        unseen = read_demonstrations(
            as_paths(test), replace(settings, sensors=episodes[0].sensors, period=period_s)
        )
        episodes = _without(episodes, unseen, period_s)
    else:
        episodes, unseen = hold_out(episodes)
    for path in filter(None, (out, report)):
        refuse_to_overwrite(Path(path), *(episode.path for episode in (*episodes, *unseen)))
        check_writable(Path(path))

    checkpoints = CheckpointStore(
        out, describe_job(episodes, settings) + repr([each.label for each in episodes])
    )
    twin, logs, judgement = identify_twin(episodes, unseen, period_s, settings, external, checkpoints)
    write_twin(twin, out)
    checkpoints.discard()
    asked, advice = None, ""
    if not twin.trusted:
        experiment, path = Experiment.design(twin, logs), out.with_suffix(".excitation.csv")
        experiment.write(path)
        amplitudes = dict(zip(experiment.names, experiment.amplitudes.tolist(), strict=True))
        asked = ExperimentSummary(file=str(path), amplitudes=amplitudes, duration_s=experiment.duration_s)
        advice = (
            f"{experiment.text} {path} holds such steps. Check that the rig can bear them, log the "
            "experiment, and run `identify` again."
        )
    verdict, signals = twin_verdict(twin, out.name, advice), twin.signals
    if report:
        write_twin_report(Path(report), out.name, twin, judgement, verdict)
    return {
        "trusted": twin.trusted,
        "reasons": twin.reasons,
        "closed_loop_r2": judgement.closed_loop_r2,
        "tracking_error_r2": judgement.tracking_error_r2,
        "command_r2": judgement.command_r2,
        "free_run_rmse": judgement.free_run_rmse,
        "free_run_r2": judgement.free_run_r2,
        "setpoints": signals.setpoint_names,
        "nonlinear": not twin.members[0].is_linear,
        "tested_on": [episode.label for episode in unseen],
        "experiment": asked,
        "summary": "\n\n".join([table(twin_rows(twin)), table(score_rows(judgement)), verdict.text]),
    }


def _without(episodes: Sequence[Episode], unseen: Sequence[Episode], period_s: float) -> list[Episode]:
    """Leave the test logs out of the fit, for a folder that is given as the data may hold them."""
    common_period(unseen, period_s)
    if list(unseen[0].controls) != list(episodes[0].controls):
        raise InputError(f"{unseen[0].label}: has other controls than {episodes[0].label}. Give --controls.")
    tested = {episode.path.resolve() for episode in unseen}
    if kept := [episode for episode in episodes if episode.path.resolve() not in tested]:
        return kept
    raise InputError("--test: names every log, which leaves none to fit. Leave it out, or name other logs.")
