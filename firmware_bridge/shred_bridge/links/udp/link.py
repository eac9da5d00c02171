"""The UDP link: readings and commands as datagrams, between one address here and one peer."""

import contextlib
import errno
import math
import socket
import sys
from typing import Any

from shred_bridge.channels import ActuatorFault
from shred_bridge.codecs.commands import Commands
from shred_bridge.codecs.stream import Throttle
from shred_bridge.links.addresses import HostPort
from shred_bridge.links.base import Link, LinkContext, LinkDown, LinkRefused
from shred_bridge.links.udp.datagrams import PackedDatagrams, TextDatagrams
from shred_bridge.links.udp.settings import UdpSettings
from shred_common import clock

MAX_DATAGRAMS_PER_READ = 64
READ_BYTES = 1 << 16
UNREACHABLE_S = 1.25  # a host reports a closed port about once a second, so only a longer silence is news
LAST_COPIES, COPY_EVERY_S = 3, 0.02  # nothing confirms a datagram, so the last command is repeated
RECVERR = {socket.AF_INET: (socket.IPPROTO_IP, 11), socket.AF_INET6: (41, 25)}  # Linux's IP(V6)_RECVERR


class UdpLink(Link):
    """A `Link` over UDP. Its actuators count as lost while the peer's host says that nothing listens."""

    _socket: socket.socket

    def __init__(self, settings: UdpSettings, context: LinkContext) -> None:
        self.name = settings.name
        self._settings, self._context = settings, context
        self._datagrams = (
            PackedDatagrams(settings.pack, settings, context)
            if settings.pack
            else TextDatagrams(settings, context)
        )
        self._throttle = Throttle(2 * len(context.sensors) + 8, context.drops)
        self._peers: list[Any] = []  # the peer's socket addresses. Commands go to the first
        self._last_command = b""
        self._copies = 0  # of it that `finish` has sent
        self._sent_s = self._unreachable_s = -math.inf
        self._recheck_s = math.inf

    @property
    def due_s(self) -> float:
        return min(self._throttle.due_s, self._recheck_s)

    @property
    def fault(self) -> ActuatorFault | None:
        return "lost" if clock.monotonic() - self._unreachable_s < UNREACHABLE_S else None

    def open(self) -> None:
        self._throttle.release()
        self._last_command, self._recheck_s = b"", 0.0  # a first `service` shows that the link is up
        self._socket = listen_on(self._settings.listen)
        try:
            peer, family = self._settings.peer, self._socket.family
            self._peers = [address for _, address in _resolve(peer, family)] if peer else []
            self._hosts = {address[0] for address in self._peers}
            if sys.platform == "linux":  # or it tells only a connected socket that the peer is unreachable
                with contextlib.suppress(OSError):
                    self._socket.setsockopt(*RECVERR[family], 1)
        except LinkDown:
            self._socket.close()
            raise

    def fileno(self) -> int:
        return self._socket.fileno()

    def service(self) -> None:
        self._recheck_s, datagrams = math.inf, []
        for _ in range(MAX_DATAGRAMS_PER_READ):
            try:
                datagram, (host, *_) = self._socket.recvfrom(READ_BYTES)
            except BlockingIOError:
                break
            except OSError as error:
                self._on_unreachable(error)
                continue
            if self._hosts and host not in self._hosts:
                self._context.drops.add("other host", f"a datagram from {host}, which is not the peer")
            elif self._context.sensors:
                datagrams.append(datagram)
        self._read(datagrams if self._context.lockstep else self._throttle.admit(datagrams))

    def tick(self) -> None:
        if self._throttle.held:
            self._read(self._throttle.release())

    def send(self, commands: Commands) -> None:
        self._last_command, self._copies = self._datagrams.encode(commands), 0
        self._transmit()

    def warm_cache(self, commands: Commands) -> None:
        self._datagrams.encode(commands)

    def finish(self) -> bool:
        if self._context.lockstep or not self._last_command:
            return True
        if clock.monotonic() >= self._sent_s + COPY_EVERY_S:
            if self._copies == LAST_COPIES:
                return self.fault is None
            self._copies += 1
            self._transmit()
        self._recheck_s = self._sent_s + COPY_EVERY_S
        return False

    def close(self) -> None:
        self._socket.close()

    def _read(self, datagrams: list[bytes]) -> None:
        for datagram in datagrams:
            for report in self._datagrams.read(datagram):
                self._context.deliver(report)

    def _transmit(self) -> None:
        self._sent_s = clock.monotonic()
        for is_retry in False, True:  # the first attempt may only report what became of an earlier datagram
            try:
                self._socket.sendto(self._last_command, self._peers[0])
                return
            except OSError as error:
                self._on_unreachable(error)
                self._context.drops.counts["unsent"] += is_retry

    def _on_unreachable(self, error: OSError) -> None:
        self._unreachable_s = clock.monotonic()
        what = f"a command, since {self._settings.peer} cannot be reached ({error.strerror}). Check peer"
        self._context.drops.add("unreachable", what)
        if sys.platform == "linux":  # the socket stays readable until the reports have been taken
            with contextlib.suppress(OSError):
                while True:
                    self._socket.recv(1, socket.MSG_ERRQUEUE)


def listen_on(address: HostPort) -> socket.socket:
    """Return a socket that never blocks, bound to this address alone.

    Raises:
        LinkDown: The address is not this machine's. `LinkRefused` if the port is in use or privileged.
    """
    family, local = _resolve(address, socket.AF_UNSPEC)[0]
    listener = socket.socket(family, socket.SOCK_DGRAM)
    try:
        listener.bind(local)
    except OSError as error:
        listener.close()
        if error.errno == errno.EADDRINUSE:
            raise LinkRefused(f"{address} is in use. Close the program that listens there.") from error
        if error.errno == errno.EACCES:
            raise LinkRefused(f"no permission to listen on {address}. Use a port above 1023.") from error
        raise LinkDown(
            f"cannot listen on {address} ({error.strerror}). Give udp an address of this machine."
        ) from error
    listener.setblocking(False)
    return listener


def _resolve(address: HostPort, family: socket.AddressFamily) -> list[tuple[socket.AddressFamily, Any]]:
    """Return each family and socket address, with IPv4 first, since that is what lab devices speak."""
    try:
        found = socket.getaddrinfo(*address, family, socket.SOCK_DGRAM)
    except OSError as error:
        raise LinkDown(f"cannot find {address.host} ({error.strerror}). Check udp and peer.") from error
    return sorted(((each[0], each[4]) for each in found), key=lambda each: each[0] != socket.AF_INET)
