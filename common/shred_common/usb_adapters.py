"""What Linux knows of the USB device behind a serial port, without opening the port.

The board's agent uses this too, so it needs only the standard library.
"""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

TERMINALS, NAMES = Path("/sys/class/tty"), Path("/dev/serial")
FACTORY_SERIAL_NUMBERS = ("", "0", "0000", "0001", "00000000")  # a CH340 has none, and most CP2102s 0001


@dataclass(frozen=True)
class UsbAdapter:
    """The USB device that provides a serial port."""

    terminal: str  # such as "ttyUSB0"
    folder: Path  # the device's, in sysfs
    model: tuple[str, ...]
    serial_number: str

    @classmethod
    def behind(cls, port: str) -> "UsbAdapter | None":
        """Return the adapter of a port, by any of its names. None if it has none, or this is not Linux."""
        terminal = Path(os.path.realpath(port)).name
        for folder in Path(os.path.realpath(TERMINALS / terminal / "device")).parents:
            if _attribute(folder / "idVendor"):
                model = tuple(_attribute(folder / name) for name in ("idVendor", "idProduct", "product"))
                return cls(terminal, folder, model, _attribute(folder / "serial"))
        return None

    @property
    def latency_ms(self) -> int:
        """How long an FTDI chip holds bytes back, in the hope of more. 0 for other chips."""
        return int(_attribute(TERMINALS / self.terminal / "device/latency_timer") or 0)

    def twin(self) -> "UsbAdapter | None":
        """Return another adapter that is plugged in, and would get the same name in /dev/serial/by-id."""
        others = [self.behind(str(NAMES.parent / each.name)) for each in sorted(TERMINALS.glob("tty[UA]*"))]
        for other in filter(None, others):
            alike = (other.model, other.serial_number) == (self.model, self.serial_number)
            if alike and other.folder != self.folder:
                return other
        return None

    def stable_name(self) -> str | None:
        """Return a name that will always mean this adapter: by its serial number, or else by its socket."""
        unique = self.serial_number not in FACTORY_SERIAL_NUMBERS and not self.twin()
        names = sorted(NAMES.glob("by-id/*" if unique else "by-path/*"))
        return next((str(name) for name in names if name.resolve().name == self.terminal), None)


def is_by_id(port: str) -> bool:
    return Path(port).parent == NAMES / "by-id"


def ambiguity(port: str) -> tuple[str, str] | None:
    """Return the finding and the fix if `port` is a name in /dev/serial/by-id that two adapters share."""
    if is_by_id(port) and (adapter := UsbAdapter.behind(port)) and (twin := adapter.twin()):
        names = " or ".join(each.stable_name() or each.terminal for each in (adapter, twin))
        return (
            f"{port} may mean either of two adapters, which have no serial numbers of their own.",
            f"Name the USB socket instead: {names}.",
        )
    return None


def _attribute(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(encoding="utf-8", errors="replace").strip()
    return ""
