"""Open a local port on Linux or macOS, which takes more than pyserial's settings. Not imported on Windows."""

import contextlib
import fcntl
import os
import subprocess
import sys
import termios
from pathlib import Path

import serial

PTY_MAJORS = range(136, 144)  # Linux's device numbers for pseudo-terminals

# Waits until our end of its standard input closes, and then opens the port on its standard output to others.
UNLOCKER = """# shred-edge port unlocker
import fcntl, os, signal, termios
signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
os.read(0, 1)
fcntl.ioctl(1, termios.TIOCNXCL)
"""


def open_terminal(device: serial.Serial, dtr: bool, cleanup: contextlib.ExitStack) -> None:
    """Open `device` for us alone, and put what undoes that on `cleanup`. `dtr` is the rig file's setting."""
    # A Pico takes a low DTR to mean that nobody listens, and is silent. Lowering it on such a port gains
    # nothing, since the system has raised it by then, and any reset has happened.
    lower = not dtr and not is_usb_modem(device.port or "")
    # Two steps of pyserial's open() must wait. An ESP32 resets if DTR falls before RTS does, and macOS
    # refuses every other setting once a speed without a termios constant is set.
    special_speeds: list[int] = []
    set_special_speed = device._set_special_baudrate  # type: ignore[attr-defined]
    vars(device)["_set_special_baudrate"] = special_speeds.append
    if lower:
        vars(device)["_update_dtr_state"] = lambda: None
        device.rts = False
    device.open()
    if lower:
        del vars(device)["_update_dtr_state"]
        with contextlib.suppress(OSError):  # the port has no such line
            device.dtr = False
    cleanup.callback(ExclusiveMode(device.fileno()).release)
    _set_input_mode(device)
    with contextlib.suppress(AttributeError, NotImplementedError, ValueError):
        device.set_low_latency_mode(True)  # or an FTDI adapter holds bytes for 16 ms
    for speed in special_speeds:
        set_special_speed(speed)


class ExclusiveMode:
    """Has the kernel refuse the port to every other program but root's, until `release`.

    pyserial's `exclusive` is only a `flock`, which most programs never ask for.

    The mode ends with the last close of a real port, so also if we are killed. A pseudo-terminal would keep
    it, and lock out whoever comes to send the safe values. There a small process ends it in our place.
    """

    def __init__(self, fd: int) -> None:
        self._fd, self._unlocker = fd, None
        if sys.platform == "linux" and os.major(os.fstat(fd).st_rdev) in PTY_MAJORS:
            self._unlocker = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", UNLOCKER],
                stdin=subprocess.PIPE,
                stdout=fd,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        with contextlib.suppress(OSError):  # not every driver has the mode
            fcntl.ioctl(fd, termios.TIOCEXCL)

    def release(self) -> None:
        with contextlib.suppress(OSError):  # the device has gone
            fcntl.ioctl(self._fd, termios.TIOCNXCL)
        if self._unlocker:
            with self._unlocker:
                self._unlocker.kill()


def _set_input_mode(device: serial.Serial) -> None:
    """Turn on the parity check that pyserial turns off, so a bad byte or a break reads as NUL, not a digit.

    Also set VMIN to 1. With pyserial's 0, a quiet port and an unplugged one both read as nothing.
    """
    attributes = termios.tcgetattr(device.fileno())
    attributes[0] &= ~(termios.IGNPAR | termios.BRKINT)
    if device.parity != serial.PARITY_NONE:
        attributes[0] |= termios.INPCK
    if type(device) is serial.Serial:  # the others do their own reading
        attributes[6][termios.VMIN] = 1
    if attributes != termios.tcgetattr(device.fileno()):
        termios.tcsetattr(device.fileno(), termios.TCSANOW, attributes)


def is_usb_modem(path: str) -> bool:
    """Whether a port is of the USB class CDC-ACM, as on every board that has USB of its own."""
    return Path(os.path.realpath(path)).name.startswith(("ttyACM", "cu.usbmodem", "tty.usbmodem"))
