"""The line charts of the HTML report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from shred_edge.closed_loop.evaluator import ScoredEpisode
from shred_edge.closed_loop.results import Driver
from shred_edge.hil.results import DropSweep
from shred_sim.rollout import Outcome
from shred_train.summary import HorizonErrors, LearningCurve, RoundResult

# The same scenarios, played under each of several setups. The keys are the setups' titles.
EpisodesBySetup = Mapping[str, Sequence[ScoredEpisode]]

STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a sensor's name may hold dollar signs
    "figure.constrained_layout.use": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "legend.frameon": False,
}
BASELINE_STYLES: dict[str, dict[str, Any]] = {
    "Uncontrolled": {"color": "0.6"},
    "Expert": {"color": "black", "linestyle": "--"},
}
FORECAST_LABEL, HOLD_LABEL = "Forecaster", "Holding the last value"


def cost_over_time(setups: EpisodesBySetup) -> Figure:
    """Plot the rates of cost and of effort, averaged over the scenarios, for each setup and baseline."""
    figure, (cost, effort) = _panels(2)
    for title, outcomes in _outcomes_by_title(setups).items():
        _plot_mean_rate(cost, title, outcomes, "costs")
        _plot_mean_rate(effort, title, outcomes, "efforts")
    _use_log_scale(cost, title="Cost, mean over the scenarios", xlabel="Time (s)")
    effort.set(title="Control effort", xlabel="Time (s)")
    figure.legend(*cost.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def cost_by_scenario(setups: EpisodesBySetup) -> Figure:
    """Plot the rate of cost with one panel for each scenario. Its title gives the first setup's ratio."""
    episodes = next(iter(setups.values()))
    figure, panels = _panels(len(episodes))
    for index, (axes, episode) in enumerate(zip(panels, episodes, strict=True)):
        for title, outcomes in _outcomes_by_title(setups).items():
            _plot_mean_rate(axes, title, [outcomes[index]], "costs")
        ratio = episode.policy.cost / episode.expert.cost
        _use_log_scale(
            axes, title=f"Cost in {scenario_title(episode)}\n{ratio:.3f} × the expert's", xlabel="Time (s)"
        )
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def scenario_title(episode: ScoredEpisode) -> str:
    return f"scenario ({', '.join(f'{value:.3g}' for value in episode.policy.scenario)})"


def error_against_horizon(errors: HorizonErrors, period_s: float) -> Figure:
    """Plot how the forecast's error grows once all sensors have failed, beside that of holding a value."""
    figure, (axes,) = _panels(1)
    for label, values in ((FORECAST_LABEL, errors["forecast"]), (HOLD_LABEL, errors["hold"])):
        axes.plot(period_s * np.arange(1, len(values) + 1), values, ".-", label=label)
    _use_log_scale(axes, xlabel="Time since the last reading (s)", ylabel="Error")
    axes.legend()
    return figure


def cost_against_drops(sweep: DropSweep, cost: Mapping[Driver, float]) -> Figure:
    """Plot cost against the probability of losing a reading, with the baselines in `cost` as level lines."""
    figure, (axes,) = _panels(1)
    axes.plot(sweep["drop"], sweep["forecast"], ".-", label=FORECAST_LABEL)
    axes.plot(sweep["drop"], sweep["hold"], ".-", label=HOLD_LABEL)
    for label, level in (("Uncontrolled", cost["uncontrolled"]), ("Expert", cost["expert"])):
        axes.axhline(level, label=label, **BASELINE_STYLES[label])
    _use_log_scale(axes, xlabel="Probability of losing a reading", ylabel="Cost, mean over the scenarios")
    # With fixed limits, an episode that diverges takes its line off the top, and leaves the rest readable.
    axes.set_ylim(
        min(cost["expert"], *sweep["forecast"]) / 1.5, 4 * max(cost["uncontrolled"], cost["expert"])
    )
    axes.legend()
    return figure


def learning_curves(rounds: Sequence[RoundResult]) -> Figure:
    """Plot each network's training and validation error, with the rounds laid end to end."""
    figure, (policy, forecaster) = _panels(2)
    _plot_curves(policy, "Policy", [result["policy"] for result in rounds])
    _plot_curves(forecaster, "Forecaster", [result["forecaster"] for result in rounds])
    return figure


def pod_spectra(singular_values: Mapping[str, Sequence[float]], ranks: Mapping[str, int]) -> Figure:
    """Plot each output's singular values relative to its first, and mark the last mode kept."""
    figure, (axes,) = _panels(1)
    lines = []
    for name, spectrum in singular_values.items():
        shares = np.array(spectrum) / (spectrum[0] or 1.0)
        lines += axes.plot(np.arange(1, len(shares) + 1), shares, "o-", markevery=[ranks[name] - 1])
    _use_log_scale(axes, xlabel="Mode", ylabel="Singular value / the first")
    axes.legend(lines, list(singular_values))
    return figure


def _panels(count: int) -> tuple[Figure, Any]:
    """Make a figure with this many axes side by side."""
    figure = Figure(figsize=(9.5 if count > 1 else 6, 3.8))
    return figure, figure.subplots(1, count, squeeze=False)[0]


def _outcomes_by_title(setups: EpisodesBySetup) -> dict[str, list[Outcome]]:
    first = next(iter(setups.values()))
    return {
        "Uncontrolled": [episode.uncontrolled for episode in first],
        "Expert": [episode.expert for episode in first],
        **{title: [episode.policy for episode in episodes] for title, episodes in setups.items()},
    }


def _plot_mean_rate(axes: Any, title: str, outcomes: Sequence[Outcome], series: str) -> None:
    """Plot the mean of the outcomes' "costs" or "efforts" against time."""
    rate = np.mean([getattr(outcome, series) for outcome in outcomes], axis=0)
    first_step = 1 if series == "costs" else 0  # cost is taken at the end of a step, and effort at its start
    times_s = outcomes[0].period_s * (first_step + np.arange(len(rate)))
    axes.plot(times_s, rate, label=title, **BASELINE_STYLES.get(title, {}))


def _plot_curves(axes: Any, title: str, curves: Sequence[LearningCurve]) -> None:
    earlier_updates = 0
    for curve in curves:
        updates = [earlier_updates + point["update"] for point in curve]
        errors = {
            "training": [point["training"] for point in curve],
            "validation": [point["validation"] for point in curve],
        }
        for colour, (label, values) in enumerate(errors.items()):
            axes.plot(updates, values, f"C{colour}", label=None if earlier_updates else label)
        earlier_updates = updates[-1]
    _use_log_scale(axes, title=title, xlabel="Updates", ylabel="Scaled error")
    axes.legend()


def _use_log_scale(axes: Any, **labels: str) -> None:
    """Label the axes, and make the vertical one logarithmic if there is any positive value to show."""
    if any(np.any(np.asarray(line.get_ydata()) > 0) for line in axes.lines):
        axes.set_yscale("log")
        # Matplotlib's own tick labels for this scale are mathtext, which STYLE turns off.
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
    axes.set(**labels)
