"""The service's heartbeat. It comes from the loop's own thread, so that it stops whenever the loop does."""

import contextlib
import math
import os
import socket
from collections.abc import Callable
from pathlib import Path

from shred_common import clock
from shred_deploy.shared.layout import write_json
from shred_runtime.observers.base import Observer, TickReport
from shred_runtime.results import Status

EVERY_S = 0.25
WATCHDOG_S = 2.0
WATCHDOG_PERIODS = 4
UNIT_WATCHDOG_USEC = "60000000"  # as `flash` writes the unit


class Heartbeat(Observer):
    """The observer that feeds systemd's watchdog, and keeps a small file for `shred-edge status` to read.

    Args:
        status: Gives the run's state.
        period_s: The control period. A long one lengthens the watchdog's timeout.
        path: The file. It is written from the loop's thread, so it should be in memory.
        release: The name of the release that is running.
        record: Where the run is being recorded, if anywhere.
        watched: Whether to notify systemd.
    """

    def __init__(
        self,
        status: Callable[[], Status],
        period_s: float,
        path: Path,
        release: str,
        record: Path | None,
        watched: bool,
    ) -> None:
        self._status, self._path, self._due_s = status, path, -math.inf
        self._fixed = {"pid": os.getpid(), "release": release, "recording": record and record.name}
        watchdog_s = max(WATCHDOG_S, WATCHDOG_PERIODS * period_s)
        self._first_lines = "READY=1\n"
        # Set the timeout only if the user has not given the unit another, which this would override.
        if os.environ.get("WATCHDOG_USEC", UNIT_WATCHDOG_USEC) == UNIT_WATCHDOG_USEC:
            self._first_lines += f"WATCHDOG_USEC={round(1e6 * watchdog_s)}\n"
        address = os.environ.get("NOTIFY_SOCKET", "") if watched else ""
        self._address = "\0" + address[1:] if address.startswith("@") else address

    def on_tick(self, report: TickReport) -> None:
        if (now_s := clock.monotonic()) >= self._due_s:
            self._due_s = now_s + EVERY_S
            self.write()
            self._notify(f"WATCHDOG=1\nSTATUS={report.tick.mode}")

    def write(self, **more: object) -> None:
        """Replace the file with the current status, and any `more` keys."""
        status = self._status()
        state = {"time_s": clock.monotonic(), **status, "reason": status["reason"] or None}
        with contextlib.suppress(OSError):  # no reason to stop controlling
            write_json(self._path, {**self._fixed, **state, **more})

    def _notify(self, message: str) -> None:
        """Send an sd_notify message. The first one to get through also says that the service is ready."""
        if self._address:
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
                systemd.sendto((self._first_lines + message).encode(), socket.MSG_DONTWAIT, self._address)
                self._first_lines = ""
