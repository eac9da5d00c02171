"""Measure the gap between a simulator and its rig, from a short log of the rig.

Noise and rounding show in the readings alone. For the rest, a linear predictor of the next reading is fitted
to the simulator, with that noise. On the rig's log it then does best with the commands later by the rig's
delay and scaled by its gain, and what it leaves on average is what a bias of the sensors would leave.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_data.episode import Episode
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_sim.registry import EpisodeSeed, PlantSpec
from shred_sim.rig_gap import RigGap
from shred_sim.rollout import MAX_TRACED_CONTROLS
from shred_twin.identify.sensors import resolution_of

LAGS, MAX_DELAY = 12, 6  # in steps
MIN_ROWS, SIMULATED_ROWS, MAX_SIMULATED_EPISODES = 60, 6000, 100
DITHER = 0.3  # added to the expert's commands, in standard deviations of the logged ones
MAX_GAIN_ERROR = 0.5

log = logging.getLogger(__name__)


class _Run(NamedTuple):
    """One unbroken stretch of a loop."""

    readings: Float64
    commands: Float64


def measure_gap(
    logs: Sequence[Episode], plant: PlantSpec, setpoints: Sequence[str], seed: int
) -> dict[str, Any]:
    """Return the training settings that describe the rig of these logs.

    Raises:
        InputError: The logs are too short.
    """
    sensors = logs[0].sensors
    runs = [
        _Run(e.readings, np.hstack([each.load() for each in {**e.controls, **e.applied}.values()]))
        for e in logs
    ]
    runs = [run for run in runs if len(run.readings) >= MIN_ROWS]
    if not runs:
        raise InputError(f"{logs[0].path}: is too short to measure the rig by. Log {MIN_ROWS} steps or more.")
    measured = [index for index, name in enumerate(sensors) if name not in setpoints]
    noise, resolution = _noise_and_resolution(runs, measured)
    settings: dict[str, Any] = {"noise": noise, "resolution": resolution}
    if plant.plans or plant.build().control_size > MAX_TRACED_CONTROLS:
        log.warning(
            "With this expert, only noise and rounding can be measured. Give any other gap as a setting."
        )
    else:
        noisy = RigGap(tuple(noise), tuple(resolution), (0.0,) * len(sensors))
        settings |= _loop_errors(runs, _simulate(replace(plant, gap=noisy), runs, seed), measured)
    return {
        key: {sensors[i]: float(f"{value[i]:.4g}") for i in measured}
        if isinstance(value, np.ndarray)
        else value
        for key, value in settings.items()
    }


def _noise_and_resolution(runs: Sequence[_Run], measured: Sequence[int]) -> tuple[Float64, Float64]:
    noise, resolution = np.zeros((2, runs[0].readings.shape[1]))
    for sensor in measured:
        values = np.concatenate([run.readings[:, sensor] for run in runs])
        resolution[sensor] = resolution_of(values[np.isfinite(values)])
        # A third difference of white noise has 20 times its variance. The largest are the signal's own.
        bends = np.concatenate([np.diff(run.readings[:, sensor], 3) for run in runs]) ** 2
        bends = bends[np.isfinite(bends)]
        variance = bends[bends <= 9 * np.quantile(bends, 0.8)].mean() / 20
        noise[sensor] = np.sqrt(max(variance - resolution[sensor] ** 2 / 12, 0))
    return noise, resolution


def _simulate(spec: PlantSpec, logged: Sequence[_Run], seed: int) -> list[_Run]:
    """Episodes under the expert, with a dither that sets the plant's response apart from the expert's."""
    dither, runs = DITHER * np.concatenate([run.commands for run in logged]).std(axis=0), list[_Run]()
    rng = np.random.default_rng(seed)
    for index in range(MAX_SIMULATED_EPISODES):
        episode, plant = EpisodeSpec(spec, EpisodeSeed("demonstrate", seed, index)), spec.for_episode()
        expert = spec.expert_policy(plant, deviate=lambda _, __, command: rng.normal(command, dither))
        with spec.translate_user_errors():
            steps = list(episode.play(expert, plant))
        if len(steps) > LAGS + MAX_DELAY + 1:
            runs.append(
                _Run(np.array([each.reading for each in steps]), np.array([each.control for each in steps]))
            )
        if sum(len(run.readings) for run in runs) >= SIMULATED_ROWS:
            break
    if not runs:
        raise InputError(
            f"{spec.name}: its episodes are too short to compare with a log. Give the gap as settings."
        )
    return runs


def _lagged(runs: Sequence[_Run], measured: Sequence[int], delay: int) -> tuple[Float64, Float64, Float64]:
    """For each whole row: its readings, and the readings and commands before it, as (rows, values, lags)."""
    parts = []
    for readings, commands in runs:
        rows = np.arange(LAGS + MAX_DELAY, len(readings))
        before, values = rows[:, None] - np.arange(1, LAGS + 1), readings[:, measured]
        whole = np.isfinite(values[before]).all(axis=(1, 2)) & np.isfinite(values[rows]).all(axis=1)
        rows, before = rows[whole], before[whole]
        parts.append((values[rows], values[before].swapaxes(1, 2), commands[before - delay].swapaxes(1, 2)))
    now, past_readings, past_commands = map(np.concatenate, zip(*parts, strict=True))
    return now, past_readings, past_commands


def _loop_errors(
    logged: Sequence[_Run], simulated: Sequence[_Run], measured: Sequence[int]
) -> dict[str, Any]:
    now, readings, commands = _lagged(simulated, measured, 0)
    features = np.hstack(
        [readings.reshape(len(now), -1), commands.reshape(len(now), -1), np.ones((len(now), 1))]
    )
    scales = np.sqrt(np.mean(features**2, axis=0)).clip(1e-30)
    weights = np.linalg.lstsq(features / scales, now, rcond=1e-9)[0] / scales[:, None]
    usual = (now - features @ weights).std(axis=0).clip(1e-12)
    sensors, controls = len(measured), commands.shape[1]
    of_readings = weights[: sensors * LAGS].reshape(sensors, LAGS, sensors)
    of_commands = weights[sensors * LAGS : -1].reshape(controls, LAGS, sensors)
    of_bias = np.eye(sensors) - of_readings.sum(axis=1).T

    def fit(delay: int) -> tuple[float, int, Float64, Float64]:
        now, readings, commands = _lagged(logged, measured, delay)
        effects = np.einsum("rcl,cls->rsc", commands, of_commands)
        left = (
            now - np.einsum("ril,ils->rs", readings, of_readings) - weights[-1] - effects.sum(axis=2)
        ) / usual
        causes = np.concatenate([effects, np.broadcast_to(of_bias, (len(now), sensors, sensors))], axis=2)
        causes = (causes / usual[:, None]).reshape(-1, controls + sensors)
        inverse = np.linalg.pinv(causes.T @ causes, rcond=1e-14)
        errors = inverse @ causes.T @ left.ravel()
        variance = float(np.mean((left.ravel() - causes @ errors) ** 2))
        return variance, delay, errors, np.sqrt(variance * np.diag(inverse))

    _, delay, errors, doubts = min(map(fit, range(MAX_DELAY + 1)), key=lambda found: found[0])
    sizes = np.where(abs(errors) > 2 * doubts, abs(errors), 0)  # what the log does not show is not added
    bias = np.zeros(logged[0].readings.shape[1])
    bias[measured] = np.minimum(sizes[controls:], now.std(axis=0))
    gain_error = float(sizes[:controls].max())
    if gain_error > MAX_GAIN_ERROR:
        log.warning(
            "The rig's gain seems %.0f%% off the simulator's. Check the units and the model.",
            100 * gain_error,
        )
    return {
        "delay": [delay, delay] if delay else 0,
        "gain_error": round(min(gain_error, MAX_GAIN_ERROR), 3),
        "bias": bias,
    }
