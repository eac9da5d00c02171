"""The link that carries a `Poller`'s requests and replies over a serial port or a TCP connection."""

import math
from collections.abc import Callable
from typing import Any

from shred_bridge.channels import ActuatorFault
from shred_bridge.codecs.commands import Commands
from shred_bridge.links.base import Link, LinkContext
from shred_bridge.links.polling.poller import Poller
from shred_bridge.links.polling.protocol import PolledProtocol
from shred_bridge.links.serial.port import RECHECK_S, Port, has_drained, lost_port
from shred_common import clock


class PolledLink(Link):
    """A `Link` to a device that is asked.

    Args:
        name: The link's name.
        address: The port or the server, for messages.
        connect: Opens the port, and returns it with the seconds that the device will take to boot.
        protocol: The wire format.
        context: What the link carries.
        timeout_s: How long to wait for a reply.
    """

    _port: Port

    def __init__(
        self,
        name: str,
        address: str,
        connect: Callable[[], tuple[Port, float]],
        protocol: PolledProtocol[Any],
        context: LinkContext,
        timeout_s: float,
    ) -> None:
        self.name = name
        self._address, self._connect, self._context = address, connect, context
        self._poller = Poller(protocol, context, timeout_s)
        self._unwritten = b""
        self._recheck_s = math.inf  # finite while the port is busy

    @property
    def due_s(self) -> float:
        return self._poller.due_s if self._recheck_s == math.inf else self._recheck_s

    @property
    def fault(self) -> ActuatorFault | None:
        return self._poller.fault

    def open(self) -> None:
        self._port, boot_s = self._connect()
        self._unwritten, self._recheck_s = b"", clock.monotonic()
        self._poller.restart(clock.monotonic() + boot_s)

    def fileno(self) -> int:
        return self._port.fileno()

    def service(self) -> None:
        now_s = clock.monotonic()  # before reading, so that a reply that has come is never taken for lost
        try:
            self._poller.advance(self._port.read(), now_s)
            self._write()
        except OSError as error:
            raise lost_port(self._address, error) from error

    def tick(self) -> None:
        if not self._context.actuators:
            self._poller.step_ended()

    def send(self, commands: Commands) -> None:
        self._poller.send(commands)
        try:
            self._write()
        except OSError as error:
            raise lost_port(self._address, error) from error

    def finish(self) -> bool:
        self._recheck_s = min(self._recheck_s, clock.monotonic() + RECHECK_S)
        return self._poller.finish() and not self._unwritten and has_drained(self._port)

    def close(self) -> None:
        self._port.close()

    def _write(self) -> None:
        """Write what is due. A request starts only once the last has left, so none ages in a buffer."""
        self._recheck_s = math.inf
        while self._unwritten or not self._port.backlog:
            self._unwritten = self._unwritten or self._poller.next_bytes(clock.monotonic())
            if not self._unwritten:
                return
            self._unwritten = self._unwritten[self._port.write(self._unwritten) :]
            if self._unwritten:
                break
        self._recheck_s = clock.monotonic() + RECHECK_S
