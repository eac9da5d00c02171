"""A record, as the telemetry that its run would have sent."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_data.load import open_table
from shred_data.tables.table import is_record
from shred_edge.monitor.store import RunStore
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.sensor_validation import Verdict
from shred_runtime.control.supervisor import Mode, Supervisor, Tick, TickInput, control_mode
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_runtime.records.csv import is_csv
from shred_runtime.records.replay import read_log
from shred_runtime.telemetry.messages import FORMAT, TelemetryEncoder, TimedTick, encode

MAX_ROWS, MAX_NUMBERS = 20_000, 2_000_000


@dataclass(frozen=True)
class Record:
    sensors: list[str]
    widths: dict[str, int]
    facts: dict[str, Any]  # for `about`
    length: int
    ticks: Iterable[tuple[int, Tick]]


def load_record(path: Path, bundle: Bundle | None) -> RunStore:
    """With a bundle, the readings are replayed through it for its estimates."""
    record = _read_csv(path) if is_csv(path) else _read_mcap(path)
    moments, runner = _timed(record.ticks), None
    if bundle:
        logged = read_log(path, bundle.manifest)
        runner = load_verified_runner(bundle, logged.precision, "auto")
        moments = _replayed(
            moments, Supervisor(runner, logged.rigfile), (entry.input for entry in logged.entries)
        )
    digest, rows = TelemetryEncoder(record.sensors, record.widths, runner), []
    stride = math.ceil(record.length / max(min(MAX_ROWS, MAX_NUMBERS // digest.numbers), 1))
    while group := list(islice(moments, stride)):
        rows.append({**digest.row(group), "estimates": digest.estimate(group[-1])})
    counts = {"ticks": record.length, "filled": digest.filled, "rejected": digest.rejected}
    runs = RunStore(path.name)
    runs.add_record(encode(digest.about(**record.facts)), encode({"format": FORMAT, **counts, "rows": rows}))
    return runs


def _timed(ticks: Iterable[tuple[int, Tick]]) -> Iterator[TimedTick]:
    before_s = math.nan
    for step, tick in ticks:
        yield TimedTick(step, tick, None, tick.input.time_s - before_s)
        before_s = tick.input.time_s


def _replayed(
    moments: Iterable[TimedTick], supervisor: Supervisor, givens: Iterable[TickInput]
) -> Iterator[TimedTick]:
    for moment, given in zip(moments, givens, strict=False):
        supervisor.step(given)
        known = supervisor.in_control and moment.tick.mode not in ("waiting", "safe")
        yield moment._replace(latent=supervisor.runner.snapshot().latent.copy() if known else None)


def _read_mcap(path: Path) -> Record:
    from shred_runtime.records.mcap import entry_of, read_messages, read_settings

    settings = read_settings(path)
    sensors = settings["sensors"]

    def tick(message: dict[str, Any]) -> tuple[int, Tick]:
        step, given, commands = entry_of(message, sensors)
        used = np.array([message["used"].get(name, math.nan) for name in sensors])
        verdicts = _verdicts(given.reading, [message["rejected"][name] for name in sensors])
        return step, Tick(given, message["mode"], verdicts, used, commands)

    # A record that is still being written is shown as far as it went when it was counted.
    if not (length := sum(1 for _ in read_messages(path, settings))):
        raise InputError(f"{path}: holds no whole tick. Record for longer than a second.")
    commands = tick(next(read_messages(path, settings)))[1].commands
    facts = {key: settings[key] for key in ("bundle", "engine", "precision", "period_s")}
    ticks = map(tick, islice(read_messages(path, settings), length))
    return Record(sensors, {name: values.size for name, values in commands.items()}, facts, length, ticks)


def _read_csv(path: Path) -> Record:
    table = open_table(path)
    stems = [name[: -len(".used")] for name in table.names if name.lower().endswith(".used")]
    if not (sensors := [name for name in stems if table.has(name)]) or not is_record(table, sensors):
        raise InputError(
            f"{path}: is not a record, which has the columns step, time, mode and NAME.used. "
            "Name one from `run --record`, or make one of a log with `replay`."
        )
    titles = ["step", "time"], sensors, [f"{name}.used" for name in sensors]
    groups = [[table.column(name) for name in names] for names in titles]
    taken = {table.column("mode"), *chain(*groups)}
    others = [name for index, name in enumerate(table.names) if name and index not in taken]
    actuators = {
        name: table.field(name) for name in dict.fromkeys(re.sub(r"\[\d+\]$", "", n) for n in others)
    }
    groups += actuators.values()
    values = table.read(list(chain(*groups)))[0]
    if not len(values := values[np.isfinite(values[:, :2]).all(axis=1)]):
        raise InputError(f"{path}: has no row with a step and a time. Name a record from `run --record`.")
    ends = np.cumsum([len(group) for group in groups[:-1]])
    ticks = _csv_ticks((np.split(row, ends) for row in values), list(actuators))
    period_s = float(np.median(np.diff(values[:, 1]))) if len(values) > 1 else 1.0
    widths = {name: len(columns) for name, columns in actuators.items()}
    return Record(sensors, widths, {"period_s": period_s}, len(values), ticks)


def _csv_ticks(rows: Iterable[list[Float64]], actuators: list[str]) -> Iterator[tuple[int, Tick]]:
    """A table gives only numbers, and the mode follows from those."""
    idle: Mode = "waiting"
    for (step, time_s), reading, used, *sent in rows:
        verdicts = _verdicts(reading, np.abs(used - reading) > 0)
        if np.isnan(used).all():
            mode = idle
        else:
            mode, idle = control_mode(verdicts), "safe"
        commands = {name: values.astype(np.float32) for name, values in zip(actuators, sent, strict=True)}
        yield int(step), Tick(TickInput(float(time_s), reading.tolist()), mode, verdicts, used, commands)


def _verdicts(reading: Iterable[float], rejected: Iterable[bool]) -> list[Verdict]:
    """A record does not say why a reading was rejected."""
    pairs = zip(reading, rejected, strict=True)
    return ["spike" if doubted else "good" if math.isfinite(value) else "missing" for value, doubted in pairs]
