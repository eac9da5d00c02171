"""What the logs show of the sensors: their noise, their resolution and where they saturate."""

from collections.abc import Sequence

import numpy as np

from shred_common.arrays import Float64
from shred_twin.dynamics import MAX_OUTPUT
from shred_twin.identify.regression import lagged, later, regress
from shred_twin.signals import Log, Signals
from shred_twin.twin import SensorNoise

NEAR_LIMIT, MIN_SHARE_AT_LIMIT = 0.02, 0.02  # of a reading's range, and of the rows
MIN_PUSH = 0.2  # how much the commands must vary, in their standard deviations, while a reading stays put


def sensor_noise(logs: Sequence[Log], signals: Signals) -> SensorNoise:
    """Take what a long autoregression cannot predict for white noise, less what rounding explains."""
    tables = [np.hstack([signals.reading.scaled(a), signals.command.scaled(u)]) for a, _, u in logs]
    _, variance = regress(lagged(tables), later(tables)[:, signals.outputs])
    # A third difference of white noise has 20 times its variance, and one of a smooth signal next to none.
    bends = np.concatenate([np.diff(table[:, signals.outputs], 3, axis=0) for table in tables])
    variance = (
        np.minimum(variance, np.mean(bends**2, axis=0) / 20) * signals.reading.scale[signals.outputs] ** 2
    )
    values = np.concatenate([log.readings[:, signals.outputs] for log in logs])
    resolution = np.array([resolution_of(column) for column in values.T])
    return SensorNoise(np.sqrt((variance - resolution**2 / 12).clip(variance / 10)), resolution)


def output_limits(logs: Sequence[Log], signals: Signals) -> Float64:
    """(2, outputs): the scaled values at which each output seems to stop, as a full tank does."""
    outputs = np.concatenate([signals.model_outputs(log.readings) for log in logs])
    commands = np.concatenate([signals.command.scaled(log.applied) for log in logs])

    readings = np.concatenate([log.readings for log in logs])
    setpoints = dict(zip(signals.tracked, signals.setpoints, strict=True))

    def limit(column: int, sign: int) -> float:
        values, sensor = sign * outputs[:, column], signals.outputs[column]
        near = values > values.max() - NEAR_LIMIT * np.ptp(values)
        is_limit = near.mean() > MIN_SHARE_AT_LIMIT and commands[near].std(axis=0).min() > MIN_PUSH
        if sensor in setpoints:  # it stays at its highest set point too, but is then not asked for more
            is_limit &= (
                np.median(sign * readings[near, setpoints[sensor]]) > (sign * readings[:, sensor]).max()
            )
        return sign * (float(np.median(values[near])) if is_limit else MAX_OUTPUT)

    return np.array([[limit(column, sign) for column in range(outputs.shape[1])] for sign in (-1, 1)])


def resolution_of(values: Float64) -> float:
    """The step between neighbouring values, if nearly all are whole multiples of it. Otherwise 0."""
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-6 * np.ptp(values)]
    if len(gaps) < 2:
        return 0.0
    step = np.quantile(gaps, 0.25, method="lower")
    return (
        float(step)
        if np.mean(abs(gaps / step - np.rint(gaps / step)) < 0.05) > 0.95 and gaps.min() > step / 2
        else 0.0
    )
