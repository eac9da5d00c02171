"""TCP as a control loop needs it: promptly, or not at all."""

import contextlib
import os
import socket
import struct


def make_prompt(connection: socket.socket, give_up_s: float) -> None:
    """Sends at once, and fails once the far end has been unreachable so long. Only Linux has every option.

    Left alone, TCP keeps trying for minutes, and delivers old commands when a pulled cable returns.
    """
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    options = {"TCP_NODELAY": 1, "TCP_KEEPIDLE": 1, "TCP_KEEPINTVL": 1, "TCP_USER_TIMEOUT": 1000 * give_up_s}
    for name, value in options.items():
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), round(value))


def give_way(connection: socket.socket) -> None:
    """Marks its packets as background traffic (DSCP CS1), which Wi-Fi and managed switches send last."""
    with contextlib.suppress(OSError, AttributeError):
        if connection.family == socket.AF_INET6:
            connection.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, 0x20)
        else:
            connection.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 0x20)


def discard_unsent_on_close(connection: socket.socket, discard: bool) -> None:
    """Left alone, the system goes on delivering what a closed socket still held."""
    linger = struct.pack("HH" if os.name == "nt" else "ii", discard, 0)
    with contextlib.suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
