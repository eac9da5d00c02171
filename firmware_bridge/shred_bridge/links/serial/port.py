"""Open a serial port with pyserial, and wrap it so that it never blocks and `select` can watch it."""

import contextlib
import errno
import os
import queue
import re
import socket
import sys
import threading
from collections.abc import Callable
from functools import partial
from typing import Protocol

import serial

from shred_bridge.links.base import LinkDown, LinkRefused
from shred_bridge.links.serial.settings import BOOT_S, SerialSettings
from shred_bridge.links.socket_options import set_low_latency, unacknowledged_bytes
from shred_common.usb_adapters import ambiguity

READ_BYTES = 1 << 16
RECHECK_S = 0.002  # between checks on a port that still has bytes to transmit

if sys.platform == "win32":
    TerminalError = OSError
else:
    import termios

    from shred_bridge.links.serial import posix

    TerminalError = termios.error  # not an OSError, and pyserial lets it through


class Port(Protocol):
    """An open port that never blocks. `read` and `write` raise OSError once the device has gone."""

    @property
    def backlog(self) -> int:
        """The number of bytes written but not yet transmitted, as far as the system reports it."""

    def fileno(self) -> int: ...

    def read(self) -> bytes:
        """Return what has arrived, which may be nothing."""

    def write(self, data: bytes) -> int:
        """Return how many bytes were accepted, which may be none."""

    def close(self) -> None: ...


def open_port(settings: SerialSettings) -> tuple[Port, bool]:
    """Open a port, and return it with whether that raised a DTR line, which resets an Arduino.

    Raises:
        LinkDown: The port is absent or cannot be set up. `LinkRefused` if it is busy or a setting is wrong.
    """
    if shared_name := ambiguity(settings.port):  # commands could reach the wrong device
        raise LinkRefused(" ".join(shared_name))
    try:
        with contextlib.ExitStack() as cleanup:  # on a failure, or the next attempt would find the port busy
            device, resets = _open(settings, cleanup)
            if settings.port.startswith("socket://"):
                return SocketPort(vars(device)["_socket"], cleanup), resets
            if os.name == "posix" and type(device) is serial.Serial:
                return DescriptorPort(device, cleanup), resets
            return ThreadedPort(device, cleanup), resets
    except (ValueError, OverflowError, NotImplementedError, re.error) as error:
        raise LinkRefused(f"{settings.port} cannot be used: {error}. Check port, baud and bits.") from error
    except OSError as error:
        raise _explain(settings.port, error) from error
    except TerminalError as error:
        raise LinkDown(f"cannot set up {settings.port} ({error.args[-1]}). Check baud and bits.") from error


def open_booting(settings: SerialSettings) -> tuple[Port, float]:
    """As `open_port`, but return the port with the seconds for which nothing may be written to it."""
    port, resets = open_port(settings)
    return port, (BOOT_S if resets else 0.0) if settings.boot_s is None else settings.boot_s


def has_drained(port: Port) -> bool:
    """Whether all that was written has left a serial port, or has reached the far end of a connection."""
    return not (port.backlog or (isinstance(port, SocketPort) and unacknowledged_bytes(port.fileno())))


def lost_port(address: str, error: OSError) -> LinkDown:
    return LinkDown(f"lost {address} ({error.strerror or error}). Check the cable.")


def _open(settings: SerialSettings, cleanup: contextlib.ExitStack) -> tuple[serial.Serial, bool]:
    """Open and set up the device, put what undoes that on `cleanup`, and return as `open_port` does."""
    size, parity, stop = tuple(settings.bits)
    device = serial.serial_for_url(
        settings.port,
        settings.baud,
        int(size),
        parity,
        int(stop),
        timeout=0.1,
        exclusive=True,
        do_not_open=True,
    )
    cleanup.callback(device.close)
    # pyserial ends open() by discarding input, and with it a header that a quick device has sent.
    flushes = ["reset_input_buffer", "_reset_input_buffer"]
    vars(device).update(dict.fromkeys(flushes, lambda: None))
    local = isinstance(device, serial.Serial)  # hwgrep://, spy:// and alt:// open a port of this machine too
    if local and sys.platform != "win32":
        posix.open_terminal(device, settings.dtr, cleanup)
        return device, _has_modem_lines(device)  # the system raises DTR on opening, whatever we ask
    device.dtr = device.rts = settings.dtr
    device.open()
    return device, settings.dtr and (local or settings.port.startswith("rfc2217://"))


def _has_modem_lines(device: serial.Serial) -> bool:
    try:
        return device.dsr in (True, False)
    except OSError:
        return False


def _explain(port: str, error: OSError) -> LinkDown:
    # On Windows pyserial gives no errno, only the repr of the cause, and a port in use is "denied".
    if error.errno in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in str(error):
        return LinkRefused(f"{port} is busy. Close the program that has it open, such as a serial monitor.")
    if error.errno == errno.EACCES:
        return LinkDown(f"no permission to open {port}. Join its group: sudo usermod -aG dialout $USER.")
    if error.errno == errno.ENOENT or "FileNotFoundError" in str(error):
        return LinkDown(
            f"there is no port {port}. Plug the device in, or correct the name: "
            "`python -m serial.tools.list_ports` lists them."
        )
    return LinkDown(f"cannot open {port} as a serial port ({error}). Check its name, and the device.")


def _read(receive: Callable[[int], bytes]) -> bytes:
    """Read without blocking, and treat the end of the file as an unplugged device."""
    try:
        data = receive(READ_BYTES)
    except BlockingIOError:
        return b""
    if not data:
        raise OSError(errno.ENODEV, "The device has gone")
    return data


class DescriptorPort:
    """A `Port` that uses the file descriptor directly, since pyserial's write spins while a port is full.

    It takes over `cleanup`, which closes the device.
    """

    def __init__(self, device: serial.Serial, cleanup: contextlib.ExitStack) -> None:
        self._device = device
        self._fd = device.fileno()
        self._receive = partial(os.read, self._fd)
        self._cleanup = cleanup.pop_all()

    @property
    def backlog(self) -> int:
        return self._device.out_waiting

    def fileno(self) -> int:
        return self._fd

    def read(self) -> bytes:
        return _read(self._receive)

    def write(self, data: bytes) -> int:
        try:
            return os.write(self._fd, data)
        except BlockingIOError:
            return 0

    def close(self) -> None:
        with contextlib.suppress(OSError, TerminalError):
            if self.backlog:  # or closing waits for it, and stale commands trickle out meanwhile
                self._device.reset_output_buffer()
        with contextlib.suppress(OSError):
            self._cleanup.close()


class SocketPort:
    """A `Port` on a TCP connection. It also serves socket://, which pyserial can only read byte by byte.

    It takes over `cleanup`, which closes the connection.
    """

    backlog = 0

    def __init__(self, connection: socket.socket, cleanup: contextlib.ExitStack) -> None:
        self._socket = connection
        self._socket.setblocking(False)
        set_low_latency(self._socket, give_up_s=1.0)
        self._cleanup = cleanup.pop_all()

    def fileno(self) -> int:
        return self._socket.fileno()

    def read(self) -> bytes:
        return _read(self._socket.recv)

    def write(self, data: bytes) -> int:
        try:
            return self._socket.send(data)
        except BlockingIOError:
            return 0

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._cleanup.close()


class ThreadedPort:
    """A `Port` with a thread each way, where pyserial can only block: COM ports, and URLs like rfc2217://.

    It takes over `cleanup`, which closes the device.
    """

    def __init__(self, device: serial.Serial, cleanup: contextlib.ExitStack) -> None:
        self.backlog = 0
        self._device = device
        self._loop_end, self._thread_end = socket.socketpair()
        self._loop_end.setblocking(False)
        self._outgoing: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._open = True
        self._reader = threading.Thread(target=self._read_device, daemon=True)
        self._reader.start()
        threading.Thread(target=self._write_device, daemon=True).start()
        self._cleanup = cleanup.pop_all()

    def fileno(self) -> int:
        return self._loop_end.fileno()

    def read(self) -> bytes:
        return _read(self._loop_end.recv)

    def write(self, data: bytes) -> int:
        if self.backlog:
            return 0
        self.backlog = len(data)
        self._outgoing.put(data)
        return len(data)

    def close(self) -> None:
        self._open = False
        self._outgoing.put(b"")
        self._loop_end.close()
        self._reader.join(1.0)
        with contextlib.suppress(OSError):
            self._cleanup.close()

    def _read_device(self) -> None:
        with self._thread_end, contextlib.suppress(OSError):  # closing this end tells `read` of the failure
            while self._open:
                self._thread_end.sendall(self._device.read(self._device.in_waiting or 1))

    def _write_device(self) -> None:
        try:
            while data := self._outgoing.get():
                self._device.write(data)
                self.backlog = 0
        except OSError:
            self._open = False
