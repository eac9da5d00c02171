"""What `identify` says of a twin: its verdict, its tables, and its HTML report."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from shred_common.arrays import Float64
from shred_common.number_text import count_text, number_text
from shred_edge.report.axes import new_axes, with_legend
from shred_edge.report.page import Section, write_page
from shred_edge.report.text import Rows
from shred_edge.report.verdict import Verdict
from shred_twin.identify.judgement import MIN_CLOSED_LOOP_R2, MIN_FREE_RUN_R2, Judgement
from shred_twin.identify.replay import Replay, step_responses
from shred_twin.twin import Twin

REQUIRED = (
    f"logs that move each actuator; and on unseen logs an R² of {MIN_CLOSED_LOOP_R2:g} for each "
    f"reading, tracking error and command in closed loop, or for an open loop of "
    f"{MIN_FREE_RUN_R2:g} running free"
)


def twin_verdict(twin: Twin, name: str, experiment: str) -> Verdict:
    if not twin.trusted:
        return Verdict("failed", "This twin is NOT trusted.", " ".join(twin.reasons), REQUIRED, experiment)
    finding = "It reproduces logs that it never saw. It speaks only for the range that the logs covered."
    next_step = f"Give `--plant {name}` to `export` to check a policy, or to `improve` to tune one."
    if not twin.controller:
        next_step = (
            "The logs show no controller. For a verdict on a policy, identify logs of the closed loop."
        )
    return Verdict("passed", "This twin is trusted.", finding, REQUIRED, next_step)


def twin_rows(twin: Twin) -> Rows:
    """List what a twin models, and how. This table has no heading."""
    signals, first = twin.signals, twin.members[0]
    pairs = signals.setpoint_names.items()
    outputs = signals.names(signals.outputs)
    noise = [
        f"{name} {number_text(deviation, 2)}" + (f", rounded to {number_text(step, 3)}" if step else "")
        for name, deviation, step in zip(outputs, *twin.noise, strict=True)
    ]
    limits = [
        f"{name} {low:g} to {high:g}"
        for name, low, high in zip(signals.controls, signals.low, signals.high, strict=True)
    ]
    kind = "linear" if first.is_linear else "with a network"
    model = f"The first is of order {first.order}, with a delay of {first.delay * twin.period_s:g} s"
    gain, delay = twin.margins
    margins = f"cloned. It stands a gain error of ×{gain:g}, and {delay * twin.period_s:g} s of delay"
    return [
        ("Outputs", ", ".join(outputs)),
        ("Set points", ", ".join(f"{reading}={setpoint}" for reading, setpoint in pairs) or "none"),
        ("Measured loads", ", ".join(signals.names(signals.disturbances)) or "none"),
        ("Commands", ", ".join(limits)),
        ("Model", f"{count_text(len(twin.members), 'member')}, {kind}. {model}"),
        ("Sensor noise", "; ".join(noise)),
        ("Controller", margins if twin.controller else "none: the logs are of an open loop"),
    ]


def score_rows(judgement: Judgement) -> Rows:
    """List the scores on the unseen logs. A cell is empty where there was nothing to measure."""
    columns = {
        "Closed loop, R²": judgement.closed_loop_r2 | judgement.command_r2,
        "Its tracking error, R²": judgement.tracking_error_r2,
        "Free run, R²": judgement.free_run_r2,
        "Free run, RMSE": judgement.free_run_rmse,
    }
    columns = {title: each for title, each in columns.items() if any(v is not None for v in each.values())}

    def cell(value: float | None) -> str:
        return "" if value is None else number_text(value, 3)

    names = dict.fromkeys(name for each in columns.values() for name in each)
    rows = [(name, *(cell(each.get(name)) for each in columns.values())) for name in names]
    return [("On unseen logs", *columns), *rows]


def write_twin_report(path: Path, name: str, twin: Twin, judgement: Judgement, verdict: Verdict) -> None:
    write_page(path, name, verdict, twin_rows(twin), _sections(twin, judgement))


def _sections(twin: Twin, judgement: Judgement) -> Iterator[Section]:
    yield Section("Scores", "The twin's answer is the median of its members.", score_rows(judgement))
    if judgement.closed_loops:
        text = "The first unseen log. The twin runs under the logged law, and is given no reading."
        yield Section(
            "Closed loop", text, figures=_measured_and_simulated(twin, judgement.closed_loops[0], True)
        )
    if judgement.free_runs:
        text = "The first unseen log. The twin is given the logged commands, and nothing corrects it."
        yield Section("Free run", text, figures=_measured_and_simulated(twin, judgement.free_runs[0], False))
    signals, figures = twin.signals, []
    for control, responses in zip(signals.controls, step_responses(twin), strict=True):
        for index, output in enumerate(signals.names(signals.outputs)):
            figures.append(_chart(f"{output} for each unit of {control}", twin, responses[..., index]))
    text = "With no controller, from the middle of the logs, until a response would leave them."
    yield Section("Step responses", text, figures=figures)


def _measured_and_simulated(twin: Twin, replay: Replay, closed: bool) -> list[Figure]:
    signals, runs = twin.signals, [replay.measured, *replay.members]
    groups = [(signals.names(signals.outputs), [run.readings[:, signals.outputs] for run in runs])]
    if closed:
        errors = [f"{name}, less its set point" for name in signals.names(signals.tracked)]
        groups += [(errors, [signals.errors(run.readings) for run in runs])]
        groups += [(signals.controls, [run.commands for run in runs])]
    return [
        _chart(name, twin, [member[:, index] for member in members], measured[:, index])
        for names, (measured, *members) in groups
        for index, name in enumerate(names)
    ]


def _chart(
    title: str, twin: Twin, members: Sequence[Float64] | Float64, measured: Float64 | None = None
) -> Figure:
    axes, times_s = new_axes(title, xlabel="Time (s)"), twin.period_s * np.arange(len(members[0]))
    if measured is not None:
        axes.plot(times_s, measured, color="black", linewidth=0.8, label="Measured")
    axes.plot(times_s, np.median(members, axis=0), label="Twin, and its members' range")
    axes.set_ylim(axes.get_ylim())  # a member that diverges runs off the chart
    axes.fill_between(times_s, np.min(members, axis=0), np.max(members, axis=0), alpha=0.3)
    return with_legend(axes)
