"""The serial link to a device that sends readings of its own accord."""

import contextlib
import math
from collections import deque

from shred_bridge.channels import ActuatorFault
from shred_bridge.codecs.commands import Commands
from shred_bridge.codecs.stream import Throttle
from shred_bridge.links.base import LinkContext
from shred_bridge.links.serial.port import RECHECK_S, Port, has_drained, lost_port, open_booting
from shred_bridge.links.serial.protocols import FrameProtocol, LineProtocol, SerialProtocol
from shred_bridge.links.serial.settings import SerialSettings
from shred_bridge.links.serial.speed import refuse_if_slow
from shred_common import clock

MAX_STALE_READS = 32
TIMEOUT_MARGIN = 0.9  # of a device's timeout. Its clock is not ours, and the next command has yet to reach it


class SerialLink:
    """A `Link` to a serial port. It does the I/O, and a `SerialProtocol` gives the bytes their meaning.

    Nothing is written until the device has booted. In real time, only the newest command waits to be sent.
    """

    _port: Port

    def __init__(self, settings: SerialSettings, context: LinkContext) -> None:
        self.name = settings.name
        self._settings = settings
        self._context = context
        protocol_type = FrameProtocol if settings.format == "frames" else LineProtocol
        self._protocol: SerialProtocol = protocol_type(settings, context)
        self._throttle = Throttle(2 * len(context.sensors) + 8, context.drops)
        self._pending: deque[bytes] = deque(maxlen=None if context.lockstep else 1)  # commands not yet begun
        self._unwritten = b""  # the rest of a message that has begun, and must be finished
        self._booted_s = self._recheck_s = math.inf
        self._commanded_s = -math.inf  # when the last command began to leave
        self._continues = False  # the pending command assumes that the device still holds that one
        self.blocked = False
        refuse_if_slow(settings, context, self._protocol.encode, self._protocol.reading_size)

    @property
    def ready(self) -> bool:
        return self._protocol.ready

    @property
    def due_s(self) -> float:
        request_s = math.inf if self._unwritten else self._protocol.request_s
        return max(min(request_s, self._recheck_s, self._throttle.due_s), self._booted_s)

    @property
    def fault(self) -> ActuatorFault | None:
        if (now_s := clock.monotonic()) < self._booted_s or self._has_timed_out(now_s):
            return "lost"
        return "behind" if self._pending else None

    def open(self) -> None:
        self._port, boot_s = open_booting(self._settings)
        self._booted_s = self._recheck_s = clock.monotonic() + boot_s
        self._splitter = self._protocol.restart()
        self._throttle.release()
        self._forget_commands()
        self._unwritten, self.blocked = b"", False
        try:
            # What is already in the port is too old to be a reading, except in lockstep.
            for _ in range(0 if self._context.lockstep else MAX_STALE_READS):
                for message in self._splitter.feed(self._port.read()):
                    self._protocol.read_stale(message)
        except OSError as error:
            self._port.close()
            raise lost_port(self._settings.port, error) from error

    def fileno(self) -> int:
        return self._port.fileno()

    def service(self) -> None:
        try:
            data = self._port.read()
        except OSError as error:
            raise lost_port(self._settings.port, error) from error
        messages = self._splitter.feed(data)
        self._read(messages if self._context.lockstep else self._throttle.admit(messages))
        if self._pending or self._unwritten or min(self._recheck_s, self._protocol.request_s) < math.inf:
            self._write()

    def tick(self) -> None:
        if self._throttle.held:
            self._read(self._throttle.release())

    def send(self, commands: Commands) -> None:
        if len(self._pending) == self._pending.maxlen:
            self._context.drops.counts["unsent"] += 1
        self._pending.append(self._protocol.encode(commands))
        self._continues = not self._context.lockstep and not self._has_timed_out(clock.monotonic())
        self._write()

    def warm_cache(self, commands: Commands) -> None:
        self._protocol.warm_cache(commands)
        with contextlib.suppress(OSError):  # `service` will report it
            _ = self.fault, self._port.backlog

    def announce(self, mode: str) -> None:
        """Do nothing: a serial device has no use for the mode."""

    def finish(self) -> bool:
        self._write()
        if not (self._pending or self._unwritten) and has_drained(self._port):
            return True
        self._recheck_s = clock.monotonic() + RECHECK_S
        return False

    def close(self) -> None:
        self._port.close()

    def _read(self, messages: list[bytes]) -> None:
        for message in messages:
            if report := self._protocol.read(message):
                self._context.deliver(report)
            if not self._protocol.ready:  # the device has restarted
                self._forget_commands()
        if self._protocol.booted:
            self._booted_s = 0.0

    def _has_timed_out(self, now_s: float) -> bool:
        """Whether the device may have gone back to its own safe values, for want of commands."""
        return now_s - self._commanded_s > TIMEOUT_MARGIN * self._protocol.timeout_s

    def _forget_commands(self) -> None:
        self._pending.clear()
        self._commanded_s = -math.inf

    def _write(self) -> None:
        """Write what is waiting. A command starts only once the last has left, so none ages in a buffer."""
        now_s = clock.monotonic()
        if now_s < self._booted_s:
            return
        if self._pending and self._continues and self._has_timed_out(now_s):
            self._context.drops.counts["unsent"] += 1
            self._forget_commands()
        try:
            if not self._unwritten and now_s >= self._protocol.request_s:
                self._unwritten = self._protocol.request(now_s)
            while self._unwritten or (self._pending and (self._context.lockstep or not self._port.backlog)):
                if not self._unwritten:
                    self._unwritten, self._commanded_s = self._pending.popleft(), now_s
                self._unwritten = self._unwritten[self._port.write(self._unwritten) :]
                if self._unwritten:
                    break
            # A port with a backlog counts as writable, so it has to be watched by the clock instead.
            self.blocked = bool(self._unwritten) and not self._port.backlog
        except OSError as error:
            raise lost_port(self._settings.port, error) from error
        self._recheck_s = (
            now_s + RECHECK_S if (self._unwritten or self._pending) and not self.blocked else math.inf
        )
