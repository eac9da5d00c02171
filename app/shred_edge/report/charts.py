"""The line charts of a report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from shred_edge.closed_loop.evaluator import ScoredEpisode
from shred_sim.rollout import Outcome

STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # users' names stay text
    "figure.constrained_layout.use": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "legend.frameon": False,
}
BASELINES = {"Uncontrolled": {"color": "0.6"}, "Expert": {"color": "black", "linestyle": "--"}}


def cost_over_time(runs: Mapping[str, Sequence[ScoredEpisode]]) -> Figure:
    figure, (cost, effort) = _row(2)
    for title, outcomes in _by_driver(runs).items():
        _plot_rate(cost, title, outcomes, "costs", delay=1)
        _plot_rate(effort, title, outcomes, "efforts", delay=0)
    _logarithmic(cost, title="Cost, mean over the scenarios", xlabel="Time (s)")
    effort.set(title="Control effort", xlabel="Time (s)")
    figure.legend(*cost.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def each_scenario(runs: Mapping[str, Sequence[ScoredEpisode]]) -> Figure:
    trials = next(iter(runs.values()))
    figure, panels = _row(len(trials))
    for index, (axes, trial) in enumerate(zip(panels, trials, strict=True)):
        for title, outcomes in _by_driver(runs).items():
            _plot_rate(axes, title, [outcomes[index]], "costs", delay=1)
        ratio = trial.policy.cost / trial.expert.cost
        _logarithmic(
            axes, title=f"Cost in {scenario_title(trial)}\n{ratio:.3f} × the expert's", xlabel="Time (s)"
        )
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def scenario_title(trial: ScoredEpisode) -> str:
    return f"scenario ({', '.join(f'{value:.3g}' for value in trial.policy.scenario)})"


def horizon(errors: Mapping[str, Sequence[float]], period_s: float) -> Figure:
    figure, (axes,) = _row(1)
    for key, title in (("forecast", "Forecaster"), ("hold", "Holding the last value")):
        axes.plot(period_s * np.arange(1, len(errors[key]) + 1), errors[key], ".-", label=title)
    _logarithmic(axes, xlabel="Time since the last reading (s)", ylabel="Error")
    axes.legend()
    return figure


def sweep(costs: Mapping[str, Sequence[float]], baselines: Mapping[str, float]) -> Figure:
    figure, (axes,) = _row(1)
    for key, title in (("forecast", "Forecaster"), ("hold", "Holding the last value")):
        axes.plot(costs["drop"], costs[key], ".-", label=title)
    for title, style in BASELINES.items():
        axes.axhline(baselines[title.lower()], label=title, **style)
    _logarithmic(axes, xlabel="Probability of losing a reading", ylabel="Cost, mean over the scenarios")
    # One episode that diverges takes its line off the top, and leaves the rest readable.
    axes.set_ylim(
        min(baselines["expert"], *costs["forecast"]) / 1.5,
        4 * max(baselines["uncontrolled"], baselines["expert"]),
    )
    axes.legend()
    return figure


def learning_curves(rounds: Sequence[Mapping[str, Any]]) -> Figure:
    figure, panels = _row(2)
    for axes, network in zip(panels, ("policy", "forecaster"), strict=True):
        done = 0
        for curve in (round_[network] for round_ in rounds):
            updates = [done + point["update"] for point in curve]
            for colour, part in enumerate(("training", "validation")):
                axes.plot(
                    updates, [point[part] for point in curve], f"C{colour}", label=None if done else part
                )
            done = updates[-1]
        _logarithmic(axes, title=network.capitalize(), xlabel="Updates", ylabel="Scaled error")
        axes.legend()
    return figure


def spectra(values: Mapping[str, Sequence[float]], ranks: Mapping[str, int]) -> Figure:
    figure, (axes,) = _row(1)
    lines = []
    for name, spectrum in values.items():
        shares = np.array(spectrum) / (spectrum[0] or 1.0)
        lines += axes.plot(np.arange(1, len(shares) + 1), shares, "o-", markevery=[ranks[name] - 1])
    _logarithmic(axes, xlabel="Mode", ylabel="Singular value / the first")
    axes.legend(lines, list(values))
    return figure


def _row(panels: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9.5 if panels > 1 else 6, 3.8))
    return figure, figure.subplots(1, panels, squeeze=False)[0]


def _by_driver(runs: Mapping[str, Sequence[ScoredEpisode]]) -> dict[str, list[Outcome]]:
    first = next(iter(runs.values()))
    return {
        "Uncontrolled": [trial.uncontrolled for trial in first],
        "Expert": [trial.expert for trial in first],
        **{title: [trial.policy for trial in trials] for title, trials in runs.items()},
    }


def _plot_rate(axes: Any, title: str, outcomes: Sequence[Outcome], measure: str, delay: int) -> None:
    """delay: cost is taken at the end of each step, and effort at its start."""
    rate = np.mean([getattr(outcome, measure) for outcome in outcomes], axis=0)
    axes.plot(
        outcomes[0].period_s * (delay + np.arange(len(rate))), rate, label=title, **BASELINES.get(title, {})
    )


def _logarithmic(axes: Any, **labels: str) -> None:
    if any(np.any(np.asarray(line.get_ydata()) > 0) for line in axes.lines):
        axes.set_yscale("log")
        # Matplotlib's own labels for this scale are mathematics, which STYLE turns off.
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
    axes.set(**labels)
