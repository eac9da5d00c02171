"""Measure the gap between a simulator and its rig, from a short log of the rig.

Noise and rounding show in the readings alone. For the rest, a linear predictor of the next reading is fitted
to the simulator. On the rig's log it then does best with the commands later by the rig's
delay and scaled by its gain, and what it leaves on average is what a bias of the sensors would leave.
"""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_data.episode import Episode
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_sim.registry import EpisodeSeed, PlantSpec
from shred_sim.rollout import MAX_TRACED_CONTROLS
from shred_twin.identify.sensors import resolution_of

LAGS, WHITENING_LAGS, MAX_DELAY = 4, 12, 6  # in steps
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
        settings |= _delay_gain_and_bias(runs, _simulate(plant, runs, seed), noise, resolution, measured)
    return {
        key: {sensors[i]: float(f"{value[i]:.4g}") for i in measured}
        if isinstance(value, np.ndarray)
        else value
        for key, value in settings.items()
    }


def _delay_gain_and_bias(
    logged: Sequence[_Run],
    simulated: Sequence[_Run],
    noise: Float64,
    resolution: Float64,
    measured: list[int],
) -> dict[str, Any]:
    logged, clean = ([_Run(y[:, measured], u) for y, u in runs] for runs in (logged, simulated))
    rng, deviations = np.random.default_rng(0), np.hypot(noise, resolution / 12**0.5)[measured]
    delay, sizes = _loop_errors(
        logged, _Predictor(clean, [_Run(rng.normal(y, deviations), u) for y, u in clean])
    )
    bias, gain_error = np.zeros(len(noise)), float(sizes[: -len(measured)].max())
    bias[measured] = np.minimum(sizes[-len(measured) :], np.concatenate([y for y, _ in clean]).std(axis=0))
    if gain_error > MAX_GAIN_ERROR:
        log.warning("The rig's gain seems %.0f%% off. Check the units, and the simulator.", 100 * gain_error)
    return {
        "delay": [delay, delay] if delay else 0,
        "gain_error": round(min(gain_error, MAX_GAIN_ERROR), 3),
        "bias": bias,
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
        if len(steps) > LAGS + WHITENING_LAGS:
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


def _past(values: Float64, lags: int) -> Float64:
    """For each row, the `lags` rows before it, newest first, on a new last axis. NaN where there are none."""
    padded = np.concatenate([np.full((lags, *values.shape[1:]), np.nan), values])
    return np.stack([padded[lags - lag : len(padded) - lag] for lag in range(1, lags + 1)], axis=-1)


def _regress(features: Float64, targets: Float64) -> Float64:
    """Least squares on the rows that are whole."""
    whole = np.isfinite(features).all(axis=1) & np.isfinite(targets).all(axis=1)
    scales = np.sqrt(np.mean(features[whole] ** 2, axis=0)).clip(1e-30)
    return np.asarray(
        np.linalg.lstsq(features[whole] / scales, targets[whole], rcond=1e-7)[0] / scales[:, None]
    )


class _Predictor:
    """The simulator as a linear model, with the filter that makes its errors on noisy readings white.

    The model is fitted without the noise. With it, the expert's commands would tell more of the state than
    the readings do, and the fit would lean on that.
    """

    def __init__(self, clean: Sequence[_Run], noisy: Sequence[_Run]) -> None:
        sensors, controls = (each.shape[1] for each in clean[0])
        past = np.concatenate([_past(np.hstack(run), LAGS).reshape(len(run.readings), -1) for run in clean])
        weights = _regress(np.c_[past, np.ones(len(past))], np.concatenate([run.readings for run in clean]))
        self._constant, by_value = weights[-1], weights[:-1].reshape(sensors + controls, LAGS, sensors)
        self._of_readings, self._of_commands = by_value[:sensors], by_value[sensors:]
        errors = [self._terms(run)[..., 0] for run in noisy]
        now, before = np.concatenate(errors), np.concatenate([_past(each, WHITENING_LAGS) for each in errors])
        self._whitening = np.hstack([_regress(before[:, i], now[:, i, None]) for i in range(sensors)]).T
        self._usual = np.nanstd(now - np.einsum("rsl,sl->rs", before, self._whitening), axis=0).clip(1e-12)

    def white_terms(self, run: _Run) -> Float64:
        """`_terms`, filtered and scaled so that each error is independent, and usually about 1."""
        terms = self._terms(run)
        terms = terms - np.einsum("rstl,sl->rst", _past(terms, WHITENING_LAGS), self._whitening)
        return np.asarray(terms / self._usual[:, None])

    def _terms(self, run: _Run) -> Float64:
        """(rows, sensors, terms): the model's error, then its change with each gain, and with each bias."""
        effects = np.einsum("rcl,cls->rsc", _past(run.commands, LAGS), self._of_commands)
        unforced = np.einsum("ril,ils->rs", _past(run.readings, LAGS), self._of_readings)
        expected = unforced + effects.sum(axis=2)
        of_bias = np.eye(len(self._constant)) - self._of_readings.sum(axis=1).T
        error = run.readings - expected - self._constant
        return np.concatenate([error[..., None], effects, np.tile(of_bias, (len(error), 1, 1))], axis=2)


def _loop_errors(logged: Sequence[_Run], predictor: _Predictor) -> tuple[int, Float64]:
    """The delay, and the size of each gain's error and then of each bias, or 0 where the log leaves doubt."""

    def fit(delay: int) -> tuple[float, int, Float64]:
        late = (_Run(y[MAX_DELAY:], u[MAX_DELAY - delay : len(u) - delay]) for y, u in logged)
        terms = np.concatenate([predictor.white_terms(run) for run in late])
        terms = terms.reshape(-1, terms.shape[2])
        if len(terms := terms[np.isfinite(terms).all(axis=1)]) < 3 * terms.shape[1]:
            raise InputError("--like: the log has too few rows in a row with every reading. Log for longer.")
        left, causes = terms[:, 0], terms[:, 1:]
        inverse = np.linalg.pinv(causes.T @ causes, rcond=1e-14)
        errors = inverse @ causes.T @ left
        variance = float(np.mean((left - causes @ errors) ** 2))
        return variance, delay, np.where(errors**2 > 4 * variance * np.diag(inverse), abs(errors), 0)

    return min(map(fit, range(MAX_DELAY + 1)), key=lambda found: found[0])[1:]
