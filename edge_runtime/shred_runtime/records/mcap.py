"""The MCAP record: JSON messages under a JSON schema. `docs/reference/records.md` describes them."""

import json
import logging
import math
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, get_args

import numpy as np

from shred_bridge.channels import Actuator, Sensor, recorded_fields
from shred_bridge.config.model import RigFile, Safety
from shred_bridge.readings.timestamps import AgedReading
from shred_common.errors import InputError, suggest
from shred_common.periods import same_period
from shred_runtime.bundle.manifest import Manifest
from shred_runtime.control.supervisor import Mode, Supervisor, Tick, TickInput
from shred_runtime.records.csv import Entry, Log, older_part

try:
    from mcap.exceptions import UnsupportedCompressionError
    from mcap.records import Channel, Message, Metadata
    from mcap.stream_reader import StreamReader
    from mcap.writer import CompressionType, Writer
except ModuleNotFoundError as error:
    raise InputError(
        "An MCAP record needs the mcap package. Run: pip install --no-deps mcap (its dependencies are "
        "not used here, and need a compiler on 32-bit ARM). Or record to a name that ends in .csv."
    ) from error

FORMAT = 1
TOPIC, SETTINGS = "/tick", "shred-edge"
CHUNK_BYTES = 1 << 18
LARGEST_RECORD = 1 << 28

log = logging.getLogger(__name__)


class _BreaksOff(Exception):
    """A wrong checksum or length, or the end of the file, where a record should be."""


class McapWriter:
    """start_ns: the wall time of the first tick. Later times count from it, whatever the wall clock does."""

    def __init__(self, file: BinaryIO, supervisor: Supervisor, start_ns: int) -> None:
        self._sensors, self._start_ns = supervisor.manifest.sensors, start_ns
        # Uncompressed: the codecs have no wheels for 32-bit ARM, and a board has little time to spare.
        self._writer = writer = Writer(file, CHUNK_BYTES, CompressionType.NONE)
        writer.start()
        writer.add_metadata(SETTINGS, _sealed(_strict_json(_settings(supervisor, start_ns))))
        schema = writer.register_schema(
            "shred_edge.Tick", "jsonschema", json.dumps(_schema(supervisor)).encode()
        )
        self._channel = writer.register_channel(TOPIC, "json", schema)

    def add(self, step: int, tick: Tick) -> None:
        given, names = tick.input, self._sensors
        message = {
            "step": step,
            "time": given.time_s,
            "mode": tick.mode,
            "reading": self._named(given.reading),
            "used": self._named(tick.used.tolist()),
            "rejected": {n: v in ("spike", "stuck") for n, v in zip(names, tick.verdicts, strict=True)},
            "late": [
                {"age": a, "sensor": names[s], "value": v} for a, s, v in given.late if math.isfinite(v)
            ],
            "resume": given.resume,
            "commands": {name: v.item() if v.size == 1 else v.tolist() for name, v in tick.commands.items()},
        }
        data = json.dumps(message, separators=(",", ":")).encode()
        time_ns = self._start_ns + round(given.time_s * 1e9)
        self._writer.add_message(self._channel, time_ns, data, time_ns, step & 0xFFFFFFFF)

    def flush(self) -> None:
        self._writer.flush()

    def finish(self) -> None:
        self._writer.finish()

    def _named(self, values: Iterable[float]) -> dict[str, float]:
        return {
            name: value for name, value in zip(self._sensors, values, strict=True) if math.isfinite(value)
        }


def read_mcap(path: Path, manifest: Manifest) -> Log:
    """With the older part of the same run before it, if that is there."""
    settings = read_settings(path)
    for name in manifest.sensors:
        if name not in settings["sensors"]:
            raise InputError(f'{path}: has no sensor "{name}". {suggest(name, settings["sensors"])}')
    if not same_period(settings["period_s"], manifest.period_s):
        raise InputError(
            f"{path}: has a period of {settings['period_s']:g} s, and the bundle's is "
            f"{manifest.period_s:g} s. Replay it with a bundle of the same period."
        )
    entries = (entry_of(message, manifest.sensors) for message in read_messages(path, settings))
    return Log(entries, _rigfile(path, settings, manifest), settings["precision"])


def read_settings(path: Path) -> dict[str, Any]:
    settings = _read_settings(path)
    if settings is None:
        raise InputError(
            f"{path}: is not a record, or is damaged at its start. Name one from `run --record`."
        )
    if settings["format"] > FORMAT:
        raise InputError(
            f"{path}: has record format {settings['format']}, which is newer than the format {FORMAT} "
            "that this shred-edge reads. Upgrade shred-edge."
        )
    return settings


def read_messages(path: Path, settings: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Each tick, as it was written."""
    older = older_part(path)
    parts = [older, path] if older.is_file() and _read_settings(older) == settings else [path]
    return chain.from_iterable(map(_messages, parts))


def _settings(supervisor: Supervisor, start_ns: int) -> dict[str, Any]:
    """All of the rig file that bears on a command. Links are left out, since a record travels."""
    rigfile, engine = supervisor.rigfile, supervisor.runner.engine
    return {
        "format": FORMAT,
        "start_ns": start_ns,
        "bundle": supervisor.runner.bundle.path.name,
        "engine": engine.name,
        "precision": engine.precision,
        "period_s": supervisor.manifest.period_s,
        "sensors": supervisor.manifest.sensors,
        "rig": rigfile
        and {
            "sensors": [recorded_fields(sensor) for sensor in rigfile.sensors.values()],
            "actuators": [recorded_fields(actuator) for actuator in rigfile.actuators.values()],
            "safety": asdict(rigfile.safety),
        },
    }


def _strict_json(settings: Mapping[str, Any]) -> str:
    """Python's `Infinity` is not JSON. A number too large for a float is, and reads as the same."""
    text = json.dumps(settings)
    return re.sub(r'("(?:[^"\\]|\\.)*")|Infinity', lambda match: match[1] or "1e999", text)


def _sealed(settings: str) -> dict[str, str]:
    """MCAP's own checksums cover only messages, in a file that was cut short."""
    return {"settings": settings, "crc32": str(zlib.crc32(settings.encode()))}


def _rigfile(path: Path, settings: Mapping[str, Any], manifest: Manifest) -> RigFile | None:
    if not (rig := settings["rig"]):
        return None
    sensors = {each["name"]: Sensor(**each) for each in rig["sensors"] if each["name"] in manifest.sensors}
    actuators = {each["name"]: Actuator(**each) for each in rig["actuators"]}
    return RigFile(path, {}, sensors, actuators, Safety(**rig["safety"]))


def _schema(supervisor: Supervisor) -> dict[str, Any]:
    def of(properties: Mapping[str, Any]) -> dict[str, Any]:
        return {"type": "object", "properties": properties}

    number, integer, boolean, string = ({"type": kind} for kind in ("number", "integer", "boolean", "string"))
    sensors, widths = supervisor.manifest.sensors, supervisor.actuators.widths
    return of(
        {
            "step": integer,
            "time": number,
            "mode": {**string, "enum": get_args(Mode)},
            "reading": of(dict.fromkeys(sensors, number)),
            "used": of(dict.fromkeys(sensors, number)),
            "rejected": of(dict.fromkeys(sensors, boolean)),
            "late": {"type": "array", "items": of({"age": integer, "sensor": string, "value": number})},
            "resume": boolean,
            "commands": of(
                {k: number if n == 1 else {"type": "array", "items": number} for k, n in widths.items()}
            ),
        }
    )


def _records(path: Path) -> Iterator[object]:
    """From the front, because the index at the end is what a power cut takes."""
    try:
        with path.open("rb") as file:
            yield from StreamReader(file, validate_crcs=True, record_size_limit=LARGEST_RECORD).records
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    except UnsupportedCompressionError as error:
        raise InputError(f"{path}: has been compressed. To read it: pip install lz4 zstandard.") from error
    except Exception as error:  # the library lets its codecs' errors through, and they share no base
        raise _BreaksOff from error


def _read_settings(path: Path) -> dict[str, Any] | None:
    try:
        for record in _records(path):
            if isinstance(record, Metadata) and record.name == SETTINGS:
                text = record.metadata.get("settings", "")
                return dict(json.loads(text)) if _sealed(text).items() <= record.metadata.items() else None
    except InputError:
        raise
    except (_BreaksOff, ValueError):
        pass
    return None


def _messages(path: Path) -> Iterator[dict[str, Any]]:
    """Other tools may have merged in topics of their own."""
    count, ours = 0, set[int]()
    try:
        for record in _records(path):
            if isinstance(record, Channel) and record.topic == TOPIC:
                ours.add(record.id)
            elif isinstance(record, Message) and record.channel_id in ours:
                yield json.loads(record.data)
                count += 1
    except InputError:
        raise
    except (_BreaksOff, ValueError):
        log.warning("%s: breaks off after %d ticks, as after a power cut. Those are whole.", path, count)


def entry_of(message: Mapping[str, Any], sensors: list[str]) -> Entry:
    reading = [message["reading"].get(name, math.nan) for name in sensors]
    late = [
        AgedReading(x["age"], sensors.index(x["sensor"]), x["value"])
        for x in message["late"]
        if x["sensor"] in sensors
    ]
    commands = {name: np.array(values, np.float32, ndmin=1) for name, values in message["commands"].items()}
    return Entry(message["step"], TickInput(message["time"], reading, late, message["resume"]), commands)
