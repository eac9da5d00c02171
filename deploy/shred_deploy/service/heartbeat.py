"""Signs of life. They come from the loop's own thread, so they stop whenever the loop does."""

import contextlib
import math
import os
import socket
import time
from pathlib import Path

from shred_deploy.shared.layout import write_json
from shred_runtime.control.supervisor import Tick
from shred_runtime.session import Session

EVERY_S = 0.25
WATCHDOG_S = 2.0
WATCHDOG_PERIODS = 4
UNIT_WATCHDOG_USEC = "60000000"  # as `flash` writes the unit


class Heartbeat:
    """An observer. It feeds systemd's watchdog, and keeps a small file in memory for `status` to read."""

    def __init__(
        self, session: Session, path: Path, release: str, record: Path | None, watched: bool
    ) -> None:
        self._session, self._path, self._due_s = session, path, -math.inf
        self._fixed = {"pid": os.getpid(), "release": release, "recording": record and record.name}
        watchdog_s = max(WATCHDOG_S, WATCHDOG_PERIODS * session.supervisor.manifest.period_s)
        self._greeting = "READY=1\n"
        # Ours would override a time that the user has given the unit.
        if os.environ.get("WATCHDOG_USEC", UNIT_WATCHDOG_USEC) == UNIT_WATCHDOG_USEC:
            self._greeting += f"WATCHDOG_USEC={round(1e6 * watchdog_s)}\n"
        address = os.environ.get("NOTIFY_SOCKET", "") if watched else ""
        self._address = "\0" + address[1:] if address.startswith("@") else address

    def __call__(self, tick: Tick) -> None:
        if (now_s := time.monotonic()) >= self._due_s:
            self._due_s = now_s + EVERY_S
            self.write()
            self._notify(f"WATCHDOG=1\nSTATUS={tick.mode}")

    def write(self, **more: object) -> None:
        supervisor, loop = self._session.supervisor, self._session.loop
        state = {
            "time_s": time.monotonic(),
            "mode": supervisor.mode,
            "reason": supervisor.reason if supervisor.mode == "safe" else None,
            "ticks": loop.ticks,
            "skipped": loop.skipped,
            "unheard": [] if supervisor.in_control else supervisor.unheard(),
            "links": self._session.rig.health(),
        }
        with contextlib.suppress(OSError):  # no reason to stop controlling
            write_json(self._path, {**self._fixed, **state, **more})

    def _notify(self, message: str) -> None:
        if self._address:
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
                systemd.sendto((self._greeting + message).encode(), socket.MSG_DONTWAIT, self._address)
                self._greeting = ""
