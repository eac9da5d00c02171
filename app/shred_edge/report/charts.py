"""The line charts of the HTML report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from shred_common.number_text import number_text
from shred_edge.closed_loop.evaluator import ScoredEpisode
from shred_edge.closed_loop.results import DIVERGED_MEAN_COST, Driver
from shred_edge.hil.results import DropSweep
from shred_edge.report.axes import new_axes, use_log_scale, with_legend
from shred_edge.report.text import cost_ratio_text
from shred_runtime.bundle.manifest import Manifest
from shred_sim.rollout import Outcome
from shred_train.summary import HorizonErrors, LearningCurve, RoundResult

# The same scenarios, played under each of several setups. The keys are the setups' titles.
EpisodesBySetup = Mapping[str, Sequence[ScoredEpisode]]

BASELINE_STYLES: dict[str, dict[str, Any]] = {
    "Uncontrolled": {"color": "0.6"},
    "Expert": {"color": "black", "linestyle": "--"},
}
FORECAST_LABEL, HOLD_LABEL = "Forecaster", "Holding the last value"
HEADROOM = 1000  # a line that rises further above the lowest line's peak leaves the top of its chart


def cost_over_time(setups: EpisodesBySetup) -> list[Figure]:
    """Plot the rates of cost and of effort, averaged over the scenarios, for each setup and baseline."""
    outcomes = _outcomes_by_title(setups)
    effort = new_axes(
        "Control effort, mean over the scenarios", xlabel="Time (s)", ylabel="Effort per second"
    )
    for title, each in outcomes.items():
        _plot_mean_rate(effort, title, each, "efforts")
    return [_cost_chart("Cost, mean over the scenarios", outcomes), with_legend(effort)]


def cost_by_scenario(setups: EpisodesBySetup) -> list[Figure]:
    """Plot the rate of cost in each scenario. The titles give the first setup's ratio."""
    figures = []
    for index, episode in enumerate(next(iter(setups.values()))):
        ratio = cost_ratio_text(episode.policy.cost, episode.expert.cost)
        outcomes = {title: [each[index]] for title, each in _outcomes_by_title(setups).items()}
        figures.append(_cost_chart(f"Cost in {scenario_title(episode)}\nPolicy / expert: {ratio}", outcomes))
    return figures


def tracking(episode: ScoredEpisode, manifest: Manifest, setpoints: Mapping[str, str]) -> list[Figure]:
    """Plot each reading that has a set point, and each command, under the policy and under the expert."""
    policy, expert = episode.policy.trace, episode.expert.trace
    if policy is None or expert is None or not setpoints:
        return []
    controls = [output.name for output in manifest.controls for _ in range(output.size)]
    columns = [*map(manifest.sensors.index, setpoints), *range(len(manifest.sensors), policy.shape[1])]
    times_s, figures = manifest.period_s * np.arange(len(policy)), []
    for name, column in zip([*setpoints, *controls], columns, strict=True):
        axes = new_axes(name, xlabel="Time (s)")
        if name in setpoints:
            axes.plot(
                times_s, policy[:, manifest.sensors.index(setpoints[name])], color="0.7", label="Set point"
            )
        axes.plot(times_s, expert[:, column], label="Expert", linewidth=1, **BASELINE_STYLES["Expert"])
        axes.plot(times_s, policy[:, column], label="Policy")
        figures.append(with_legend(axes))
    return figures


def scenario_title(episode: ScoredEpisode) -> str:
    return f"scenario ({', '.join(number_text(value, 3) for value in episode.policy.scenario)})"


def error_against_horizon(errors: HorizonErrors, period_s: float) -> Figure:
    """Plot how the forecast's error grows once all sensors have failed, beside that of holding a value."""
    axes = new_axes(
        "Forecast error", xlabel="Time since the last reading (s)", ylabel="Error (standard deviations)"
    )
    for label, values in ((FORECAST_LABEL, errors["forecast"]), (HOLD_LABEL, errors["hold"])):
        axes.plot(period_s * np.arange(1, len(values) + 1), values, ".-", label=label)
    use_log_scale(axes)
    return with_legend(axes)


def cost_against_drops(sweep: DropSweep, cost: Mapping[Driver, float]) -> Figure:
    """Plot cost against the probability of losing a reading, with the baselines in `cost` as level lines."""
    axes = new_axes("Cost, mean over the scenarios", xlabel="Probability of losing a reading", ylabel="Cost")
    axes.plot(sweep["drop"], sweep["forecast"], ".-", label=FORECAST_LABEL)
    axes.plot(sweep["drop"], sweep["hold"], ".-", label=HOLD_LABEL)
    for label, level in (("Uncontrolled", cost["uncontrolled"]), ("Expert", cost["expert"])):
        axes.axhline(level, label=label, **BASELINE_STYLES[label])
    _scale_costs(axes)
    return with_legend(axes)


def learning_curves(rounds: Sequence[RoundResult]) -> list[Figure]:
    """Plot each network's training and validation error. A network with no curve has no figure."""
    networks = {
        "Policy": [result["policy"] for result in rounds if result["policy"]],
        "Forecaster": [result["forecaster"] for result in rounds if result["forecaster"]],
    }
    return [_learning_chart(title, curves) for title, curves in networks.items() if curves]


def pod_spectra(singular_values: Mapping[str, Sequence[float]], ranks: Mapping[str, int]) -> Figure:
    """Plot each output's singular values relative to its first, and mark the last mode kept."""
    axes = new_axes("Singular values", xlabel="Mode", ylabel="Singular value / the first")
    for name, spectrum in singular_values.items():
        shares = np.array(spectrum) / (spectrum[0] or 1.0)
        axes.plot(np.arange(1, len(shares) + 1), shares, "o-", markevery=[ranks[name] - 1], label=name)
    axes.locator_params(axis="x", integer=True)
    use_log_scale(axes)
    return with_legend(axes)


def _outcomes_by_title(setups: EpisodesBySetup) -> dict[str, list[Outcome]]:
    first = next(iter(setups.values()))
    return {
        "Uncontrolled": [episode.uncontrolled for episode in first],
        "Expert": [episode.expert for episode in first],
        **{title: [episode.policy for episode in episodes] for title, episodes in setups.items()},
    }


def _cost_chart(title: str, outcomes: Mapping[str, Sequence[Outcome]]) -> Figure:
    axes = new_axes(title, xlabel="Time (s)", ylabel="Cost per second")
    for label, each in outcomes.items():
        _plot_mean_rate(axes, label, each, "costs")
    _scale_costs(axes)
    return with_legend(axes)


def _plot_mean_rate(axes: Any, title: str, outcomes: Sequence[Outcome], series: str) -> None:
    """Plot the mean of the outcomes' "costs" or "efforts" against time."""
    rate = np.mean([getattr(outcome, series) for outcome in outcomes], axis=0)
    if series == "efforts":  # none is measured after a divergence
        rate[np.max([outcome.costs for outcome in outcomes], axis=0) >= DIVERGED_MEAN_COST] = np.nan
    first_step = 1 if series == "costs" else 0  # cost is taken at the end of a step, and effort at its start
    times_s = outcomes[0].period_s * (first_step + np.arange(len(rate)))
    axes.plot(times_s, rate, label=title, **BASELINE_STYLES.get(title, {}))


def _scale_costs(axes: Any) -> None:
    """Use a logarithmic scale on which a line that diverges runs off the top, so that the rest show."""
    lines = [np.asarray(line.get_ydata()) for line in axes.lines]
    if any((line < 0).any() for line in lines):  # rewards, which it would hide
        for line, values in zip(axes.lines, lines, strict=True):
            line.set_ydata(np.where(values < DIVERGED_MEAN_COST, values, np.nan))
        axes.relim()
        axes.autoscale_view()
        return
    use_log_scale(axes)
    if peaks := [line.max() for line in lines if line.max() > 0]:
        top = HEADROOM * min(peaks)
        if max(peaks) > top:
            axes.set_ylim(min(line[line > 0].min(initial=top) for line in lines) / 1.5, top)


def _learning_chart(title: str, curves: Sequence[LearningCurve]) -> Figure:
    """Plot one network's curves end to end."""
    axes = new_axes(title, xlabel="Updates", ylabel="Scaled error")
    earlier_updates = 0
    for index, curve in enumerate(curves):
        updates = [earlier_updates + point["update"] for point in curve]
        errors = {
            "training": [point["training"] for point in curve],
            "validation": [point["validation"] for point in curve],
        }
        for colour, (label, values) in enumerate(errors.items()):
            axes.plot(updates, values, f"C{colour}.-", markersize=4, label=None if index else label)
        earlier_updates = updates[-1]
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    use_log_scale(axes)
    return with_legend(axes)
