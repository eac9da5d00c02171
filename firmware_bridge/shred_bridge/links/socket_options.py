"""TCP options for a control loop, whose messages should arrive promptly or not at all."""

import contextlib
import os
import socket
import struct
import sys


def set_low_latency(connection: socket.socket, give_up_s: float) -> None:
    """Send without delay, and fail once the far end has been unreachable for `give_up_s`.

    By default TCP retries for minutes, and delivers old commands when a pulled cable is put back. Only Linux
    has every option.
    """
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    options = {"TCP_NODELAY": 1, "TCP_KEEPIDLE": 1, "TCP_KEEPINTVL": 1, "TCP_USER_TIMEOUT": 1000 * give_up_s}
    for name, value in options.items():
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), round(value))


def set_background_priority(connection: socket.socket) -> None:
    """Mark packets as background traffic (DSCP CS1), which Wi-Fi and managed switches send last."""
    with contextlib.suppress(OSError, AttributeError):
        if connection.family == socket.AF_INET6:
            connection.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, 0x20)
        else:
            connection.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 0x20)


def unacknowledged_bytes(descriptor: int) -> int:
    """How many bytes sent on a TCP socket the far end has not confirmed. Only Linux tells: elsewhere, 0."""
    if sys.platform == "linux":
        import fcntl
        import termios

        return int(struct.unpack("i", fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)))[0])
    return 0


def discard_unsent_on_close(connection: socket.socket, discard: bool) -> None:
    """Choose whether closing discards unsent bytes. By default the system goes on delivering them."""
    linger = struct.pack("HH" if os.name == "nt" else "ii", discard, 0)
    with contextlib.suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
