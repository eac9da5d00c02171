"""Identification from start to end: find the columns' roles, clone the controller, fit, and judge."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_data.dataset import split
from shred_data.episode import Episode
from shred_export.bundle import float_bundle
from shred_runtime.bundle.archive import Bundle
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.model.build import MAX_UNCOMPRESSED_SIZE, describe
from shred_train.settings import Settings
from shred_train.stateful.pipeline import train_stateful
from shred_twin.dynamics import Dynamics
from shred_twin.identify.feedback import Feedback
from shred_twin.identify.judgement import Judgement, excitation_reasons, margin_reasons
from shred_twin.identify.replay import closed_loop, inputs_before, unexplained_commands
from shred_twin.identify.roles import as_log, find_signals, response_steps, with_setpoints
from shred_twin.identify.search import Search
from shred_twin.identify.sensors import output_limits, sensor_noise
from shred_twin.identify.simulation_error import SimulationError
from shred_twin.plant import Scenario, error_sizes, logged_controller
from shred_twin.signals import Log, Signals
from shred_twin.trials import Trials
from shred_twin.twin import Coverage, Stress, Stretch, Twin

MIN_ROWS = 50  # in a log
MAX_SIGNALS = MAX_UNCOMPRESSED_SIZE  # sensors and control values, each
MAX_TEST_ROWS, MAX_STRETCHES = 60_000, 12
MAX_CLONE_ROWS = 20_000  # on which the error of the clone is measured
HORIZON_RESPONSES, MIN_HORIZON, MAX_HORIZON = 4, 500, 1500  # the steps that a fit simulates at a stretch
EPISODE_RESPONSES, MIN_EPISODE = 40, 600
READING_MARGIN, COMMAND_MARGIN = 0.1, 0.25  # of a logged range, by which a run may go beyond it
LOAD, GAIN_ERROR = 0.5, 0.15  # the load is in standard deviations of the commands
REFUTED = 4.0  # times the median member's squared error
WORTH_AN_INPUT = 0.8  # an external reading acts on the plant if that cuts the squared error to this share

log = logging.getLogger(__name__)


class Identified(NamedTuple):
    """A twin, and what it was made from and judged by."""

    twin: Twin
    logs: list[Log]
    judgement: Judgement


def hold_out(episodes: Sequence[Episode]) -> tuple[list[Episode], list[Episode]]:
    """Set the last fifth of the logs aside for the test, or with fewer than three the end of the longest."""
    if len(episodes) >= 3:
        count = max(len(episodes) // 5, 1)
        return list(episodes[:-count]), list(episodes[-count:])
    longest = max(episodes, key=lambda episode: len(episode.readings))
    rows = len(longest.readings)
    cut = rows - min(sum(len(each.readings) for each in episodes) // 4, rows // 2)
    return [longest.rows(0, cut) if each is longest else each for each in episodes], [longest.rows(cut, rows)]


def identify_twin(
    episodes: Sequence[Episode],
    unseen: Sequence[Episode],
    period_s: float,
    settings: Settings,
    external: Sequence[str],
    checkpoints: CheckpointStore,
) -> Identified:
    """Fit a twin to `episodes`, and judge it on `unseen`.

    Raises:
        InputError: The logs are too short or too wide, or the settings name a channel that they lack.
    """
    _check(episodes, unseen, settings)
    logs = [as_log(episode) for episode in episodes]
    signals, clone, setpoints = find_signals(episodes[0], logs, settings, external), None, settings.setpoints
    if Feedback.fit(logs, signals):
        log.info("Cloning the logged controller.")
        clone, setpoints = _clone(episodes, period_s, settings, checkpoints)
    signals = with_setpoints(signals, logs, setpoints)

    log.info("Fitting the plant.")
    response = response_steps([signals.errors(each.readings) for each in logs])
    signals, members = _fit(logs, signals, response)
    twin = Twin(
        period_s,
        signals,
        members,
        _stretches(logs, signals, members[0], max(EPISODE_RESPONSES * response, MIN_EPISODE)),
        response,
        sensor_noise(logs, signals),
        Coverage(
            _range([each.readings for each in logs], READING_MARGIN),
            _range([signals.limited(each.commands) for each in logs], COMMAND_MARGIN),
        ),
        Stress(LOAD * signals.command.scale),
        clone,
    )

    if clone:
        twin = _without_refuted_members(twin)

    log.info("Judging the twin on logs that it has not seen.")
    tests = _first_rows([as_log(episode) for episode in unseen], MAX_TEST_ROWS)
    judgement = Judgement.of(twin, tests)
    if clone:
        missed = [unexplained_commands(twin, each).std(axis=0) for each in _first_rows(logs, MAX_CLONE_ROWS)]
        clone_error = float((np.mean(missed, axis=0) / signals.command.scale).max())
        twin = _with_bearable_stress(
            replace(twin, clone_error=clone_error, clone_cost_ratio=_clone_cost_ratio(twin))
        )
    reasons = list(excitation_reasons(twin, logs)) or [*judgement.reasons(), *margin_reasons(twin)]
    return Identified(replace(twin, reasons=reasons), logs, judgement)


def _check(episodes: Sequence[Episode], unseen: Sequence[Episode], settings: Settings) -> None:
    first = episodes[0]
    settings.check_names(first.sensors, list(first.controls))
    if max(len(first.sensors), sum(field.size for field in first.controls.values())) > MAX_SIGNALS:
        raise InputError(
            f"{first.label}: has over {MAX_SIGNALS} sensors or control values, which is too many for a twin. "
            "Name fewer with --sensors and --controls."
        )
    for episode in (*episodes, *unseen):
        if (rows := len(episode.readings)) < MIN_ROWS:
            raise InputError(
                f"{episode.label}: has {rows} rows, and a twin needs {MIN_ROWS}. Give longer logs."
            )


def _clone(
    episodes: Sequence[Episode], period_s: float, settings: Settings, checkpoints: CheckpointStore
) -> tuple[Bundle, dict[str, str]]:
    """Clone the logged controller as `train` would. Also returns the set points, given or found."""
    settings, parts = replace(settings, estimates=()), split(episodes, settings.seed)
    with torch.random.fork_rng():
        description = describe(parts.train, settings, period_s)
        model, settings, _ = train_stateful(description, parts, settings, checkpoints, None)
    return float_bundle(model, Path("the logged controller")), settings.setpoints


def _fit(logs: Sequence[Log], signals: Signals, response: int) -> tuple[Signals, list[Dynamics]]:
    """Fit the ensemble. External readings that are no set points become inputs, if that helps."""
    horizon = int(np.clip(HORIZON_RESPONSES * response, MIN_HORIZON, MAX_HORIZON))
    moving = np.ptp(np.vstack([each.readings for each in logs]), axis=0) > 0
    spare = [index for index in signals.external if index not in signals.setpoints and moving[index]]
    tried = []
    for each in [signals, replace(signals, disturbances=spare)] if spare else [signals]:
        errors = SimulationError(logs, each, Feedback.fit(logs, each), horizon)
        search = Search.of(errors, response, output_limits(logs, each))
        linear = search.linear()
        tried.append((linear[0].error / (WORTH_AN_INPUT if each.disturbances else 1), each, search, linear))
    _, signals, search, linear = min(tried, key=lambda each: each[0])
    return signals, [fit.dynamics for fit in search.ensemble(linear)]


def _stretches(logs: Sequence[Log], signals: Signals, dynamics: Dynamics, steps: int) -> list[Stretch]:
    """Cut the logs into episodes of about equal length, and keep an even sample of them."""
    parts = []
    for each in logs:
        count = max(each.rows // steps, 1)
        parts += [
            each.part(each.rows * index // count, each.rows * (index + 1) // count) for index in range(count)
        ]
    kept = np.unique(np.linspace(0, len(parts) - 1, MAX_STRETCHES).round().astype(int))
    return [Stretch(parts[index], inputs_before(dynamics, signals, parts[index])) for index in kept]


def _range(series: Sequence[Float64], margin: float) -> Float64:
    values = np.vstack(series)
    beyond = margin * np.ptp(values, axis=0) + 1e-9 * abs(values).max(axis=0)
    return np.array([values.min(axis=0) - beyond, values.max(axis=0) + beyond])


def _first_rows(logs: Sequence[Log], rows: int) -> list[Log]:
    ends = np.cumsum([each.rows for each in logs])
    return [
        each.part(0, rows) for each, end in zip(logs, ends, strict=True) if end <= rows or each is logs[0]
    ]


def _without_refuted_members(twin: Twin) -> Twin:
    """Drop any member that, under the logged controller, does far worse than the others on the logs."""
    replays = [closed_loop(twin, stretch.log) for stretch in twin.stretches]
    outputs = twin.signals.model_outputs
    errors = np.sum(
        [
            [np.sum((outputs(run.readings) - outputs(each.measured.readings)) ** 2) for run in each.members]
            for each in replays
        ],
        axis=0,
    )
    kept = [
        member
        for member, error in zip(twin.members, errors, strict=True)
        if error <= REFUTED * np.median(errors)
    ]
    return replace(twin, members=kept)


def _with_bearable_stress(twin: Twin) -> Twin:
    """Measure the logged controller's margins, and choose a stress under which it stays within the logs."""
    new_policy, rng = partial(logged_controller, twin), np.random.default_rng(0)
    margins = Trials(twin, new_policy).margins()
    stress = Stress(
        twin.stress.load, float(np.clip((margins.gain - 1) / 3, 0, GAIN_ERROR)), int(margins.delay >= 4)
    )
    for _ in range(3):
        twin = replace(twin, stress=stress, margins=margins)
        trials = Trials(twin, new_policy)
        traces = (trials.run(Scenario.draw(twin, rng)) for _ in range(8))
        if not trials.offsets().outside > 0.01 and all(trace and trace.outside <= 0.01 for trace in traces):
            break
        stress = stress._replace(load=stress.load / 2)
    return twin


def _clone_cost_ratio(twin: Twin) -> float:
    """On the twin, the logged controller is its clone plus what the clone leaves of the logged commands."""
    one, costs = replace(twin, members=twin.members[:1]), []
    for clone_alone in (True, False):
        runs = [closed_loop(one, stretch.log, clone_alone).members[0] for stretch in twin.stretches[:5]]
        errors = np.vstack([twin.signals.errors(run.readings) for run in runs])
        costs.append(float(np.mean(abs(errors) / error_sizes(twin))))
    return max(costs[0] / (costs[1] or np.inf), 1.0)
