"""The MCAP record: one JSON message a tick, and the run's settings as metadata.

`docs/reference/records.md` describes both. It holds all that a replay needs to match the run exactly.
"""

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO, get_args

import numpy as np

from shred_bridge.channels import Actuator, ActuatorFault, Sensor, recorded_fields
from shred_bridge.config.model import Incumbent, RigFile, Safety, Trip
from shred_bridge.readings.timestamps import AgedReading
from shred_common.arrays import Float32
from shred_common.errors import InputError, suggest
from shred_data.formats.mcap_file import (
    FORMAT,
    SETTINGS,
    TOPIC,
    checked_settings,
    needing_mcap,
    tick_messages,
    with_checksum,
)
from shred_data.tables.column_names import INCUMBENT
from shred_runtime.control.supervisor import Mode, Supervisor, Tick, TickInput
from shred_runtime.records.base import RecordedTick

with needing_mcap():
    from mcap.writer import CompressionType, Writer

PLAIN_FORMAT = 2  # for a run with no incumbent, no trip and no shadow, so that older releases can read it
CHUNK_BYTES = 1 << 18


class McapWriter:
    """A `RecordWriter` of MCAP.

    `start_ns` is the wall time of the first tick. Each tick is dated from that attribute, never by the clock.
    """

    def __init__(self, file: BinaryIO, supervisor: Supervisor, start_ns: int) -> None:
        self._sensors, self.start_ns = supervisor.manifest.sensors, start_ns
        # Uncompressed: the codecs have no wheels for 32-bit ARM, and a board has little time to spare.
        self._writer = writer = Writer(file, CHUNK_BYTES, CompressionType.NONE)
        writer.start()
        writer.add_metadata(SETTINGS, with_checksum(_strict_json(_settings(supervisor, start_ns))))
        schema = writer.register_schema(
            "shred_edge.Tick", "jsonschema", json.dumps(_schema(supervisor)).encode()
        )
        self._channel = writer.register_channel(TOPIC, "json", schema)

    def add(self, step: int, tick: Tick) -> None:
        inputs, names = tick.input, self._sensors
        message: dict[str, object] = {
            "step": step,
            "time": inputs.time_s,
            "mode": tick.mode,
            "reading": self._by_sensor(inputs.reading),
            "used": self._by_sensor(tick.used.tolist()),
            "rejected": {n: v in ("spike", "stuck") for n, v in zip(names, tick.verdicts, strict=True)},
            "late": [
                {"age": a, "sensor": names[s], "value": v} for a, s, v in inputs.late if math.isfinite(v)
            ],
            "resume": inputs.resume,
            "faults": dict(inputs.faults),
            "commands": _listed(tick.commands),
        }
        shared = {
            "policy": _listed(tick.policy),
            "incumbent": dict(inputs.incumbent),
            "request": inputs.request,
        }
        message |= {key: value for key, value in shared.items() if value}
        if tick.reason:
            message["reason"] = tick.reason
        if why := {n: v for n, v in zip(names, tick.verdicts, strict=True) if v in ("spike", "stuck")}:
            message["rejected_as"] = why
        data = json.dumps(message, separators=(",", ":")).encode()
        self.add_encoded(step, round(inputs.time_s * 1e9), data)

    def add_encoded(self, step: int, since_start_ns: int, data: bytes) -> None:
        time_ns = self.start_ns + since_start_ns
        self._writer.add_message(self._channel, time_ns, data, time_ns, step & 0xFFFFFFFF)

    def flush(self) -> None:
        self._writer.flush()

    def finish(self) -> None:
        self._writer.finish()

    def _by_sensor(self, values: Iterable[float]) -> dict[str, float]:
        return {
            name: value for name, value in zip(self._sensors, values, strict=True) if math.isfinite(value)
        }


class McapRecord:
    """A `Record` read from an MCAP file, preceded by the older part of the same run if that is there.

    Ticks are read as they are asked for. A file that was cut short gives its whole ticks, and a warning.

    Args:
        path: The file.
        sensors: Those to read, in order. By default, all that it has.

    Raises:
        InputError: The file is not a record, has a newer format, or lacks one of `sensors`.
    """

    def __init__(self, path: Path, sensors: Sequence[str] | None = None) -> None:
        self._path, self._settings = path, checked_settings(path)
        recorded = self._settings["sensors"]
        self.sensors = list(recorded if sensors is None else sensors)
        for name in self.sensors:
            if name not in recorded:
                raise InputError(f'{path}: has no sensor "{name}". {suggest(name, recorded)}')
        self.period_s: float = self._settings["period_s"]
        self.start_ns: int = self._settings["start_ns"]
        self.counts_scattered_loss: bool = self._settings.get("counts_scattered_loss", False)
        self.shares_rig: bool = self._settings.get("shares_rig", False)
        self.shadow: bool = self._settings.get("shadow", False)
        self.origin: dict[str, str] = {key: self._settings[key] for key in ("bundle", "engine", "precision")}

    def rigfile(self) -> RigFile | None:
        """The run's sensors, actuators and safety settings, with no links. None if it had no rig file."""
        rig = self._settings["rig"]
        if not rig:
            return None
        sensors = {each["name"]: Sensor(**each) for each in rig["sensors"] if each["name"] in self.sensors}
        actuators = {each["name"]: Actuator(**each) for each in rig["actuators"]}
        safety = Safety(**rig["safety"] | {"trips": tuple(Trip(**t) for t in rig["safety"].get("trips", ()))})
        incumbents = {
            name: Incumbent(Sensor(name + INCUMBENT, ""), **each)
            for name, each in rig.get("incumbents", {}).items()
        }
        return RigFile(self._path, {}, sensors, actuators, safety, incumbents=incumbents)

    def count(self) -> int:
        return sum(1 for _ in tick_messages(self._path, self._settings))

    def ticks(self) -> Iterator[RecordedTick]:
        return (
            _recorded_tick(message, self.sensors) for message in tick_messages(self._path, self._settings)
        )


def _settings(supervisor: Supervisor, start_ns: int) -> dict[str, Any]:
    """The run's metadata, with all of the rig file that bears on a command.

    Links are left out, since a record gets passed around, and they hold addresses and logins.
    """
    rigfile, engine = supervisor.rigfile, supervisor.runner.engine
    settings: dict[str, Any] = {
        "format": PLAIN_FORMAT,
        "start_ns": start_ns,
        "counts_scattered_loss": True,
        "bundle": supervisor.runner.bundle.path.name,
        "engine": engine.name,
        "precision": engine.precision,
        "period_s": supervisor.manifest.period_s,
        "sensors": supervisor.manifest.sensors,
        "rig": rigfile
        and {
            "sensors": [recorded_fields(sensor) for sensor in rigfile.sensors.values()],
            "actuators": [recorded_fields(actuator) for actuator in rigfile.actuators.values()],
            "safety": {"budget": rigfile.safety.budget, "resume": rigfile.safety.resume},
        },
    }
    if rigfile and (supervisor.shares_rig or rigfile.safety.trips):
        settings |= {"format": FORMAT, "shares_rig": supervisor.shares_rig, "shadow": supervisor.shadow}
        settings["rig"]["safety"] = asdict(rigfile.safety)
        settings["rig"]["incumbents"] = {
            name: {"direct": each.direct, "timeout_s": each.timeout_s}
            for name, each in rigfile.incumbents.items()
        }
    return settings


def _listed(commands: Mapping[str, Float32]) -> dict[str, object]:
    return {name: values.item() if values.size == 1 else values.tolist() for name, values in commands.items()}


def _arrays(commands: Mapping[str, Any]) -> dict[str, Float32]:
    return {name: np.array(values, np.float32, ndmin=1) for name, values in commands.items()}


def _strict_json(settings: Mapping[str, Any]) -> str:
    """JSON with 1e999 for Python's `Infinity`, which is not JSON. Both read back as infinity."""
    text = json.dumps(settings)
    return re.sub(r'("(?:[^"\\]|\\.)*")|Infinity', lambda match: match[1] or "1e999", text)


def _schema(supervisor: Supervisor) -> dict[str, Any]:
    """The JSON schema of a tick's message, by which other tools can plot it."""

    def of(properties: Mapping[str, Any]) -> dict[str, Any]:
        return {"type": "object", "properties": properties}

    number, integer, boolean, string = ({"type": kind} for kind in ("number", "integer", "boolean", "string"))
    sensors, widths = supervisor.manifest.sensors, supervisor.actuators.widths
    commands = of({k: number if n == 1 else {"type": "array", "items": number} for k, n in widths.items()})
    shared = {"policy": commands, "incumbent": commands, "request": string} if supervisor.shares_rig else {}
    return of(
        {
            "step": integer,
            "time": number,
            "mode": {**string, "enum": get_args(Mode)},
            "reading": of(dict.fromkeys(sensors, number)),
            "used": of(dict.fromkeys(sensors, number)),
            "rejected": of(dict.fromkeys(sensors, boolean)),
            "rejected_as": of(dict.fromkeys(sensors, string)),
            "reason": string,
            "late": {"type": "array", "items": of({"age": integer, "sensor": string, "value": number})},
            "resume": boolean,
            "faults": of({name: {**string, "enum": get_args(ActuatorFault)} for name in widths}),
            "commands": commands,
            **shared,
        }
    )


def _recorded_tick(message: Mapping[str, Any], sensors: list[str]) -> RecordedTick:
    reading = [message["reading"].get(name, math.nan) for name in sensors]
    late = [
        AgedReading(each["age"], sensors.index(each["sensor"]), each["value"])
        for each in message["late"]
        if each["sensor"] in sensors
    ]
    return RecordedTick(
        step=message["step"],
        input=TickInput(
            message["time"],
            reading,
            late,
            message["resume"],
            message.get("faults", {}),
            message.get("incumbent", {}),
            message.get("request", ""),
        ),
        mode=message["mode"],
        used=np.array([message["used"].get(name, math.nan) for name in sensors]),
        rejected=[message["rejected"][name] for name in sensors],
        commands=_arrays(message["commands"]),
        policy=_arrays(message.get("policy", {})),
        reason=message.get("reason", ""),
        rejected_as=message.get("rejected_as", {}),
    )
