"""Finding the part that each column of the logs plays: output, set point or neither."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from shred_common.arrays import Float64
from shred_common.errors import InputError, suggest
from shred_data.episode import Episode
from shred_train.model.build import forward_fill
from shred_train.settings import Settings, as_range
from shred_train.stateful.build import apparent_limits
from shred_twin.identify.regression import LAGS, lagged, share_explained
from shred_twin.signals import Log, Scaling, Signals

MIN_SHARE = 0.12  # of a reading's surprises that the other columns must explain, for it to be an output
HORIZONS = (1, 4, 16, 64)
SETPOINT_NAME = re.compile(r"target|ref|set|desired|demand|(?<![a-z])sp(?![a-z])", re.IGNORECASE)


def as_log(episode: Episode) -> Log:
    """An episode as plain arrays, with the last known reading in each gap."""
    commands = np.hstack([field.load() for field in episode.controls.values()]).astype(np.float64)
    shortfall = episode.shortfall({name: field.size for name, field in episode.controls.items()})
    return Log(forward_fill(episode), commands, commands + shortfall)


def find_signals(first: Episode, logs: Sequence[Log], settings: Settings, external: Sequence[str]) -> Signals:
    """Scale the columns, and find the limits and the outputs. `with_setpoints` completes the result.

    Raises:
        InputError: `external` names no sensor, or no reading is left to model.
    """
    sensors = list(first.sensors)
    for name in external:
        if name not in sensors:
            raise InputError(f'--external names "{name}", which is not a sensor. {suggest(name, sensors)}')
    owners = [name for name, field in first.controls.items() for _ in range(field.size)]
    controls = [f"{n}[{i - owners.index(n)}]" if owners.count(n) > 1 else n for i, n in enumerate(owners)]
    readings, _, applied = (np.concatenate(arrays) for arrays in zip(*logs, strict=True))
    limits = [
        as_range(settings.limits[name]) if name in settings.limits else apparent_limits(values)
        for name, values in zip(owners, applied.T, strict=True)
    ]
    low, high = np.array(limits).T
    signals = Signals(sensors, controls, [], [], [], [], Scaling.of(readings), Scaling.of(applied), low, high)

    known = {*external, *settings.setpoints.values()}
    moving = [i for i, name in enumerate(sensors) if name not in known and np.ptp(readings[:, i])]
    tables = [np.hstack([signals.reading.scaled(a), signals.command.scaled(u)]) for a, _, u in logs]
    outputs = [i for i in moving if sensors[i] in settings.setpoints or _responds(tables, i)]
    if not (outputs or moving):
        raise InputError(f"{first.label}: has no reading that changes, but for set points. Check --sensors.")
    return replace(signals, outputs=outputs or moving)  # at rest, a reading's own past explains it as well


def with_setpoints(signals: Signals, logs: Sequence[Log], known: Mapping[str, str]) -> Signals:
    """Pair outputs with set points: as `known` says, and else with an external reading that they follow."""
    readings = np.concatenate([log.readings for log in logs])
    pairs = {signals.sensors.index(name): signals.sensors.index(other) for name, other in known.items()}
    outputs = [index for index in signals.outputs if index not in pairs.values()]
    pairs = {output: setpoint for output, setpoint in pairs.items() if output in outputs}
    distances = [
        (float(np.sqrt(np.mean((readings[:, y] - readings[:, r]) ** 2)) / signals.reading.scale[y]), y, r)
        for y in outputs
        for r in signals.external
    ]
    for distance, output, other in sorted(distances):
        is_near = distance < (1.5 if SETPOINT_NAME.search(signals.sensors[other]) else 0.7)
        if is_near and output not in pairs and other not in pairs.values():
            pairs[output] = other
    tracked = sorted(pairs)
    return replace(signals, outputs=outputs, tracked=tracked, setpoints=[pairs[index] for index in tracked])


def response_steps(series: Sequence[Float64]) -> int:
    """The lag at which a signal's autocorrelation falls to 1/e, as the median over the columns."""
    lags = max(min(map(len, series)) // 2, 2)
    spectra = (np.fft.rfft(each - each.mean(axis=0), 2 * len(each), axis=0) for each in series)
    correlation = np.sum([np.fft.irfft(abs(each) ** 2, axis=0)[:lags] for each in spectra], axis=0)
    return max(int(np.median((correlation > correlation[0] / np.e).cumprod(axis=0).sum(axis=0))), 1)


def _responds(tables: Sequence[Float64], column: int) -> bool:
    """Whether the other columns help to predict this one, and it does not jump as a set point does."""
    own, others = [each[:, [column]] for each in tables], [np.delete(each, column, 1) for each in tables]
    changes = abs(np.concatenate([np.diff(each, axis=0) for each in own]))
    if changes.any() and np.mean(changes > 0) < 0.1 and np.median(changes[changes > 0]) > 0.3:
        return False
    horizons = [ahead for ahead in HORIZONS if 4 * (ahead + LAGS) < min(map(len, tables))]
    return any(share_explained(own, lagged(others, ahead), ahead) > MIN_SHARE for ahead in horizons)
