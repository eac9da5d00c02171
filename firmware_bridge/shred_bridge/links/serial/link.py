"""Readings and commands over one serial port."""

import math
import time
from collections import deque

import numpy as np

from shred_bridge.codecs.commands import Commands
from shred_bridge.codecs.stream import Throttle
from shred_bridge.links.base import LinkContext, LinkDown
from shred_bridge.links.serial.port import Port, open_port
from shred_bridge.links.serial.protocols import FrameProtocol, LineProtocol, SerialProtocol
from shred_bridge.links.serial.settings import BOOT_S, SerialSettings
from shred_common.errors import InputError

RECHECK_S = 0.002
TYPICAL_COMMAND = -1.2345678


class SerialLink:
    _port: Port

    def __init__(self, settings: SerialSettings, duty: LinkContext) -> None:
        self.name = settings.name
        self._settings = settings
        self._duty = duty
        self._dialect: SerialProtocol = (FrameProtocol if settings.format == "frames" else LineProtocol)(
            settings, duty
        )
        self._throttle = Throttle(2 * len(duty.sensors) + 8, duty.drops)
        self._waiting: deque[bytes] = deque(maxlen=None if duty.lockstep else 1)  # commands not yet begun
        self._unwritten = b""  # the rest of a message that has begun, and must be finished
        self._booted_s = self._recheck_s = math.inf
        self.blocked = False
        if not duty.lockstep and not settings.port.startswith(("socket://", "loop://")):
            self._refuse_if_slow()

    @property
    def ready(self) -> bool:
        return self._dialect.ready

    @property
    def due_s(self) -> float:
        prompt_s = math.inf if self._unwritten else self._dialect.prompt_s
        return max(min(prompt_s, self._recheck_s, self._throttle.due_s), self._booted_s)

    def open(self) -> None:
        self._port, resets = open_port(self._settings)
        now_s = time.monotonic()
        boot_s = BOOT_S * resets if self._settings.boot_s is None else self._settings.boot_s
        self._booted_s = self._recheck_s = now_s + boot_s
        self._splitter = self._dialect.restart()
        self._throttle.release()
        self._waiting.clear()
        self._unwritten, self.blocked = b"", False
        try:
            for _ in range(0 if self._duty.lockstep else 32):
                for message in self._splitter.feed(self._port.read()):
                    self._dialect.overhear(message)
        except OSError as error:
            self._port.close()
            raise self._gone(error) from error

    def fileno(self) -> int:
        return self._port.fileno()

    def service(self) -> None:
        try:
            data = self._port.read()
        except OSError as error:
            raise self._gone(error) from error
        messages = self._splitter.feed(data)
        self._read(messages if self._duty.lockstep else self._throttle.admit(messages))
        self._write()

    def tick(self) -> None:
        self._read(self._throttle.release())
        self._dialect.tick()

    def send(self, commands: Commands) -> None:
        if len(self._waiting) == self._waiting.maxlen:
            self._duty.drops.counts["unsent"] += 1
        self._waiting.append(self._dialect.encode(commands))
        self._write()

    def announce(self, mode: str) -> None:
        """A serial device has no use for the mode."""

    def finish(self) -> bool:
        self._write()
        if not (self._waiting or self._unwritten or self._port.backlog):
            return True
        self._recheck_s = time.monotonic() + RECHECK_S
        return False

    def close(self) -> None:
        self._port.close()

    def _read(self, messages: list[bytes]) -> None:
        for message in messages:
            if report := self._dialect.read(message):
                self._duty.deliver(report)
        if self._dialect.awake:
            self._booted_s = 0.0

    def _write(self) -> None:
        """A command begins only when the one before has left, so that none grows old in a buffer."""
        now_s = time.monotonic()
        if now_s < self._booted_s:
            return
        try:
            if not self._unwritten and now_s >= self._dialect.prompt_s:
                self._unwritten = self._dialect.prompt(now_s)
            while self._unwritten or (self._waiting and (self._duty.lockstep or not self._port.backlog)):
                self._unwritten = self._unwritten or self._waiting.popleft()
                self._unwritten = self._unwritten[self._port.write(self._unwritten) :]
                if self._unwritten:
                    break
            # A port with a backlog counts as writable, so it has to be watched by the clock instead.
            self.blocked = bool(self._unwritten) and not self._port.backlog
        except OSError as error:
            raise self._gone(error) from error
        self._recheck_s = (
            now_s + RECHECK_S if (self._unwritten or self._waiting) and not self.blocked else math.inf
        )

    def _gone(self, error: OSError) -> LinkDown:
        return LinkDown(f"lost {self._settings.port} ({error.strerror or error}). Check the cable.")

    def _refuse_if_slow(self) -> None:
        settings, duty = self._settings, self._duty
        typical = {name: np.full(width, TYPICAL_COMMAND, np.float32) for name, width in duty.widths.items()}
        size = len(self._dialect.encode(typical)) if typical else 0
        for count, noun, seconds, fix in [
            (sum(duty.widths.values()), "value", settings.seconds_for(size), ", or send POD coefficients"),
            (len(duty.sensors), "reading", settings.seconds_for(self._dialect.reading_size), ""),
        ]:
            if seconds > duty.period_s:
                raise InputError(
                    f"{count} {noun}{' takes' if count == 1 else 's take'} {1000 * seconds:.4g} ms at "
                    f"{settings.baud} baud, and the period is {1000 * duty.period_s:g} ms. Raise baud{fix}."
                )
