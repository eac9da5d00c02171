"""The agent's end of an SSH connection. It answers requests in turn, and exits at the first that fails."""

import contextlib
import errno
import logging
import os
import signal
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from shred_common.errors import ShredError
from shred_deploy.agent import commands, hil_session, install, lock, platform_info
from shred_deploy.agent.doctor import doctor
from shred_deploy.agent.status import status
from shred_deploy.shared.layout import RECORDS, Store
from shred_deploy.shared.results import BoardRecord, StagedRelease
from shred_deploy.shared.rpc import TIMEOUT_S, Channel


def serve() -> None:
    """Answer the desktop's requests on standard input and output, until it hangs up."""
    # The alarm kills an agent whose desktop has gone silent, and so frees its lock.
    channel = Channel(sys.stdin.buffer, sys.stdout.buffer, progress=lambda: signal.alarm(TIMEOUT_S))
    handlers = _request_handlers(channel)
    with contextlib.suppress(EOFError):
        try:
            with agent_context(_LogForwarder(channel)) as store:
                while True:
                    signal.alarm(TIMEOUT_S)
                    arguments = channel.receive()
                    signal.alarm(0)
                    handler = handlers[arguments.pop("request")]
                    channel.send({"result": handler(store, **arguments)})
        except ShredError as error:
            channel.send({"error": str(error), "status": error.exit_status})


@contextlib.contextmanager
def agent_context(log_handler: logging.Handler) -> Iterator[Store]:
    """Set the process up and open the store, for the SSH server and the command line alike.

    A file error inside the block becomes a ShredError that says what to do.
    """
    os.umask(0o022)
    logging.basicConfig(level=logging.INFO, format="%(message)s", handlers=[log_handler])
    store = Store()
    try:
        store.check_layout()
        yield store
    except zipfile.BadZipFile as error:
        raise ShredError(f"The release was damaged on its way here ({error}). Copy it again.") from error
    except OSError as error:
        fix = "Make room" if error.errno == errno.ENOSPC else "Fix that"
        raise ShredError(
            f"{error.filename or store.home}: {error.strerror}. {fix}, and try again."
        ) from error


def _request_handlers(channel: Channel) -> dict[str, Callable[..., Any]]:
    """Every request, by name. Each takes the store and the request's arguments, and returns JSON data."""
    return {
        # The steps of a flash, in order.
        "describe": lambda store: platform_info.target(),
        "prepare": _prepare,
        "stage": partial(_stage, channel),
        "activate": commands.activate,
        # One for each command of the same name.
        "status": status,
        "logs": commands.logs,
        "start": commands.start,
        "stop": commands.stop,
        "resume": commands.resume,
        "rollback": commands.rollback,
        "uninstall": commands.uninstall,
        "doctor": doctor,
        "ask": commands.ask,  # for `handover` and `handback`
        # For `fetch`.
        "list_records": _list_records,
        "send_record": partial(_send_record, channel),
        "delete_record": _delete_record,
        # For `hil --board`.
        "hil_begin": hil_session.begin,
        "hil_start": hil_session.start_release,
        "hil_check": hil_session.check_release,
        "hil_stop": hil_session.stop_release,
        "hil_end": hil_session.end,
    }


def _prepare(store: Store, environment: str) -> bool:
    """Take the lock, and return whether the board has that environment already."""
    lock.acquire()
    return bool(store.environments(platform_info.environment_key(environment)))


def _stage(channel: Channel, store: Store, bytes: int) -> StagedRelease:
    """Receive a release archive of that size, and stage it."""
    lock.acquire()
    install.check_disk_space(store, bytes)
    # A file with no name: no other user can open it, and nothing is left if the flash is cut off.
    with tempfile.TemporaryFile(dir=store.home.parent) as file:
        channel.receive_file(file, bytes)
        signal.alarm(0)
        release = install.stage(store, zipfile.ZipFile(file))
    return {"release": release.name, **release.info}


def _list_records(store: Store) -> list[BoardRecord]:
    """The board's records, oldest first."""
    # Compare stems, since the older part of the record being written may be replaced too.
    open_stem = (status(store)["recording"] or "").partition(".")[0]
    return [
        {"name": path.name, "bytes": path.stat().st_size, "open": path.name.partition(".")[0] == open_stem}
        for path in sorted(RECORDS.glob("*.mcap"))
        if not path.is_symlink()
    ]


def _send_record(channel: Channel, store: Store, name: str) -> None:
    with os.fdopen(os.open(RECORDS / name, os.O_RDONLY | os.O_NOFOLLOW), "rb") as file:
        channel.send({}, file, os.fstat(file.fileno()).st_size)
    signal.alarm(0)


def _delete_record(store: Store, name: str) -> None:
    (RECORDS / name).unlink()


class _LogForwarder(logging.Handler):
    """Send the agent's log to the desktop.

    If the desktop has gone, logging raises EOFError, which ends a flash at the start of its next stage.
    """

    def __init__(self, channel: Channel) -> None:
        super().__init__()
        self._channel = channel

    def emit(self, record: logging.LogRecord) -> None:
        self._channel.send({"log": record.getMessage(), "level": record.levelno})
