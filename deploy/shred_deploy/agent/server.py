"""The board's end of a connection: it answers requests in turn, and ends at the first failure."""

import contextlib
import errno
import logging
import os
import signal
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from shred_common.errors import ShredError
from shred_deploy.agent import commands, doctor, hil_session, install, platform_info
from shred_deploy.agent.lock import reserve
from shred_deploy.agent.status import status
from shred_deploy.shared.layout import RECORDS, Store
from shred_deploy.shared.rpc import TIMEOUT_S, Channel

ANSWERS: list[Callable[..., Any]] = [
    *(
        status,
        commands.activate,
        commands.rollback,
        commands.start,
        commands.stop,
        commands.resume,
        commands.logs,
    ),
    *(commands.uninstall, doctor.doctor),
    *(
        hil_session.lend,
        hil_session.start_guest,
        hil_session.check_guest,
        hil_session.stop_guest,
        hil_session.give_back,
    ),
]


def serve() -> None:
    # The alarm ends an agent whose desktop has vanished without a word, and so frees its lock.
    channel = Channel(sys.stdin.buffer, sys.stdout.buffer, progress=lambda: signal.alarm(TIMEOUT_S))
    agent = Agent(channel)
    with contextlib.suppress(EOFError):
        try:
            with in_charge(_Relay(channel)) as store:
                while True:
                    signal.alarm(TIMEOUT_S)
                    request = channel.receive()
                    signal.alarm(0)
                    channel.send({"result": agent.answer(store, request)})
        except ShredError as error:
            channel.send({"error": str(error), "status": error.exit_status})


@contextlib.contextmanager
def in_charge(handler: logging.Handler) -> Iterator[Store]:
    """What holds for every request, from a desktop or from the console."""
    os.umask(0o022)
    logging.basicConfig(level=logging.INFO, format="%(message)s", handlers=[handler])
    try:
        (store := Store()).check()
        yield store
    except zipfile.BadZipFile as error:
        raise ShredError(f"The release was damaged on its way here ({error}). Copy it again.") from error
    except OSError as error:
        fix = "Make room" if error.errno == errno.ENOSPC else "Fix that"
        raise ShredError(
            f"{error.filename or Store().home}: {error.strerror}. {fix}, and try again."
        ) from error


class Agent:
    """Its methods are the requests that carry or prepare for a file."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        ours: list[Callable[..., Any]] = [self.describe, self.prepare, self.stage, self.records, self.record]
        self._answers = {answer.__name__: answer for answer in [*ANSWERS, *ours, self.delete_record]}

    def answer(self, store: Store, request: dict[str, Any]) -> Any:
        return self._answers[request.pop("request")](store, **request)

    def describe(self, store: Store) -> dict[str, Any]:
        return platform_info.target()

    def prepare(self, store: Store, environment: str) -> bool:
        """Takes the lock. Says if the board has that environment already."""
        reserve()
        return bool(store.environments(platform_info.environment_key(environment)))

    def stage(self, store: Store, bytes: int) -> dict[str, Any]:
        reserve()
        install.check_room(store, bytes)
        # A file with no name: no other user can open it, and nothing is left if the flash is cut off.
        with tempfile.TemporaryFile(dir=store.home.parent) as file:
            self._channel.receive_file(file, bytes)
            signal.alarm(0)
            release = install.stage(store, zipfile.ZipFile(file))
        return {"release": release.name, **release.info}

    def records(self, store: Store) -> list[dict[str, Any]]:
        """Oldest first."""
        growing = (status(store)["recording"] or "").partition(".")[0]  # its older part may be replaced too
        return [
            {"name": path.name, "bytes": path.stat().st_size, "open": path.name.partition(".")[0] == growing}
            for path in sorted(RECORDS.glob("*.mcap"))
            if not path.is_symlink()
        ]

    def record(self, store: Store, name: str) -> None:
        with os.fdopen(os.open(RECORDS / name, os.O_RDONLY | os.O_NOFOLLOW), "rb") as file:
            self._channel.send({}, file, os.fstat(file.fileno()).st_size)
        signal.alarm(0)

    def delete_record(self, store: Store, name: str) -> None:
        (RECORDS / name).unlink()


class _Relay(logging.Handler):
    """If the desktop has gone, this raises, and so ends the work at the next stage."""

    def __init__(self, channel: Channel) -> None:
        super().__init__()
        self._channel = channel

    def emit(self, record: logging.LogRecord) -> None:
        self._channel.send({"log": record.getMessage(), "level": record.levelno})
