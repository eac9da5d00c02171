"""Read the settings and the messages of an MCAP record, even one that a power cut has left unfinished.

`shred_runtime.records.mcap` writes them, and `docs/reference/records.md` describes them.
"""

import contextlib
import json
import logging
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from shred_common.errors import InputError
from shred_common.growing_files import older_part

FORMAT = 3
TOPIC, SETTINGS = "/tick", "shred-edge"
MAX_RECORD_BYTES = 1 << 28

log = logging.getLogger(__name__)


@contextlib.contextmanager
def needing_mcap() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            "An MCAP record needs the mcap package. Run: pip install --no-deps mcap (its dependencies are "
            "not used here, and need a compiler on 32-bit ARM). Or record to a name that ends in .csv."
        ) from error


with needing_mcap():
    from mcap.exceptions import UnsupportedCompressionError
    from mcap.records import Channel, Message, Metadata
    from mcap.stream_reader import StreamReader


class _Truncated(Exception):
    """A wrong checksum or length, or the end of the file, where a record should be."""


def checked_settings(path: Path) -> dict[str, Any]:
    """The run's metadata. Raises InputError if the file is no record, or has a newer format."""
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


def tick_messages(path: Path, settings: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield every whole tick, preceded by those of the older part of the same run if that is there."""
    older = older_part(path)
    if older.is_file() and _read_settings(older) == settings:
        yield from _read_messages(older)
    yield from _read_messages(path)


def written_messages(path: Path) -> Iterator[Message]:
    """Yield the messages of a record that is still being written, as far as it can be read."""
    with contextlib.suppress(InputError, _Truncated):
        yield from (record for record in _read_records(path) if isinstance(record, Message))


def with_checksum(settings: str) -> dict[str, str]:
    """The settings and their CRC, since in a file that was cut short MCAP's own cover only messages."""
    return {"settings": settings, "crc32": str(zlib.crc32(settings.encode()))}


def _read_records(path: Path) -> Iterator[object]:
    """Yield MCAP's low-level records from the front, since a power cut loses the index at the end."""
    try:
        with path.open("rb") as file:
            yield from StreamReader(file, validate_crcs=True, record_size_limit=MAX_RECORD_BYTES).records
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    except UnsupportedCompressionError as error:
        raise InputError(f"{path}: has been compressed. To read it: pip install lz4 zstandard.") from error
    except Exception as error:  # the library lets its codecs' errors through, and they share no base
        raise _Truncated from error


def _read_settings(path: Path) -> dict[str, Any] | None:
    """The run's metadata, or None if it is missing or damaged."""
    try:
        for record in _read_records(path):
            if isinstance(record, Metadata) and record.name == SETTINGS:
                text = record.metadata.get("settings", "")
                return (
                    dict(json.loads(text)) if with_checksum(text).items() <= record.metadata.items() else None
                )
    except InputError:
        raise
    except (_Truncated, ValueError):
        pass
    return None


def _read_messages(path: Path) -> Iterator[dict[str, Any]]:
    """Yield the tick messages of one file, passing over any topics that other tools have merged in."""
    count, tick_channels = 0, set[int]()
    try:
        for record in _read_records(path):
            if isinstance(record, Channel) and record.topic == TOPIC:
                tick_channels.add(record.id)
            elif isinstance(record, Message) and record.channel_id in tick_channels:
                yield json.loads(record.data)
                count += 1
    except InputError:
        raise
    except (_Truncated, ValueError):
        log.warning("%s: breaks off after %d ticks, as after a power cut. Those are whole.", path, count)
