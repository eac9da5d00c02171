"""What the pump asks of a link, and what a link is told of its job."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from shred_bridge.codecs.commands import Commands
from shred_bridge.config.model import Actuator, Sensor
from shred_bridge.drop_counter import DropCounter


class LinkDown(Exception):
    """The link is absent or has failed. The message gives the cause and the fix."""


class LinkRefused(LinkDown):
    """The far end is there and says no, which waiting is unlikely to fix."""


@dataclass(frozen=True)
class LinkContext:
    """One link's share of the rig. Sensors and actuators are in the rig file's order."""

    sensors: Sequence[Sensor]
    actuators: Sequence[Actuator]
    widths: Mapping[str, int]
    period_s: float
    lockstep: bool
    in_control: bool  # false where the rig only listens
    deliver: Callable[[Mapping[str, float]], None]
    drops: DropCounter


class Link(Protocol):
    """`open` and `close` may block, and run with no other call in progress. Nothing else blocks.

    Any method but `close` and `announce` may raise LinkDown or OSError.
    """

    name: str

    @property
    def ready(self) -> bool:
        """The far end has accepted us."""

    @property
    def due_s(self) -> float:
        """When, on the monotonic clock, to call `service` even if nothing has arrived."""

    @property
    def blocked(self) -> bool:
        """Has bytes to write as soon as the system will take them."""

    def open(self) -> None: ...

    def fileno(self) -> int: ...

    def service(self) -> None:
        """Deliver what has arrived, and write what is waiting."""

    def tick(self) -> None:
        """The loop is about to take a reading. Deliver what the rate limit was holding back."""

    def send(self, commands: Commands) -> None: ...

    def announce(self, mode: str) -> None:
        """Note the mode, for the next `service` to make known."""

    def finish(self) -> bool:
        """Prepare to close. Called repeatedly, until it says that everything sent has left."""

    def close(self) -> None: ...
