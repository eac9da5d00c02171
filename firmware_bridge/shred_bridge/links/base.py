"""The `Link` protocol that every transport implements, and the context that it is built with."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from shred_bridge.channels import Actuator, ActuatorFault, Sensor
from shred_bridge.codecs.commands import Commands
from shred_bridge.drop_counter import DropCounter


class LinkDown(Exception):
    """The link is absent or has failed, and will be tried again. The message gives the cause and the fix."""


class LinkRefused(LinkDown):
    """The far end is there and refuses us. Waiting is unlikely to help, so at start-up this is fatal."""


@dataclass(frozen=True)
class LinkContext:
    """What one link must carry, and where it delivers readings.

    Attributes:
        sensors: The sensors on this link, in the rig file's order. One more follows for each timestamp
            that they use, with the `stamp` as its `field`.
        actuators: The actuators to send to, in the rig file's order. Empty if the rig only listens.
        widths: The number of values in each of those actuators' commands, by name, in the same order.
        period_s: The control period.
        lockstep: The far end is a simulation that waits for us, so no reading or command may be dropped.
            Otherwise only the newest matters, and a command must never be sent late.
        in_control: This process is the rig's controller, and may publish its status.
        deliver: Takes the raw values of one message, by sensor name, with NaN for one that the device
            says is missing. Scaling and range checks are done for the link. Call it only from `service`
            and `tick`.
        drops: Counts and logs whatever the link throws away.
    """

    sensors: Sequence[Sensor]
    actuators: Sequence[Actuator]
    widths: Mapping[str, int]
    period_s: float
    lockstep: bool
    in_control: bool
    deliver: Callable[[Mapping[str, float]], None]
    drops: DropCounter


class Link(Protocol):
    """One connection to a device or a broker, driven by `LinkManager` through `select`.

    The manager calls `open`, then the other methods for as long as the link works, then `close`. After a
    failure it calls `close` and then `open` again, on the same object. Calls never overlap, except that
    `announce` may come at any time, so a link needs no lock.

    `open` and `close` run on a background thread, and may block. Everything else runs within the control
    loop, and must not. `open`, `service`, `tick`, `send` and `finish` report a failure by raising
    `LinkDown`; any other exception is treated alike, with a less helpful message. The rest must not raise.

    A class may derive from this one to inherit the defaults. It then needs only `name`, `open`, `fileno`,
    `service`, `send` and `close`. To assign one of the properties, declare it as a class attribute.
    """

    name: str  # `LinkSettings.name`

    @property
    def ready(self) -> bool:
        """Whether the far end has accepted us since `open`. Until then, commands are dropped and counted."""
        return True

    @property
    def due_s(self) -> float:
        """When, on `shred_common.clock`, to call `service` even if nothing has arrived, or infinity."""
        return float("inf")

    @property
    def blocked(self) -> bool:
        """Whether bytes are waiting to be written. If so, `service` is called once `fileno` is writable."""
        return False

    @property
    def fault(self) -> ActuatorFault | None:
        """What keeps commands from the device although the link is ready, if anything.

        "behind" while the last command waits to leave, so that the next would replace it. "lost" while the
        device is booting, or from when it may have gone back to its safe values until the next command.
        """
        return None

    def open(self) -> None:
        """Connect, and forget any command from an earlier connection. If it raises, `close` is not called."""

    def fileno(self) -> int:
        """Return the descriptor that becomes readable when input arrives. On Windows it must be a socket."""

    def service(self) -> None:
        """Deliver what has arrived, which may be nothing, and write what is waiting."""

    def tick(self) -> None:
        """Deliver anything held back, as by a rate limit. Called just before the loop takes each reading."""
        return

    def send(self, commands: Commands) -> None:
        """Send one step's commands, or start to.

        Args:
            commands: A flat float32 array by actuator name, with limits already applied. It may include
                other links' actuators. Copy any array that is kept. If a command is dropped, add one to
                `context.drops.counts["unsent"]`.
        """

    def warm_cache(self, commands: Commands) -> None:
        """Decode a typical message and encode `commands`, only to bring that code into the CPU's cache.

        It must change and send nothing. If a link has its own, then at short periods `service` and this are
        called just before each reading is due, whether or not there is input.
        """
        return

    def announce(self, mode: str) -> None:
        """Note the controller's mode, for a later `service` to publish. The link may be closed."""
        return

    def finish(self) -> bool:
        """Prepare to close, and return whether everything sent has left. Called until then, or a timeout.

        The last command is the safe value, so a link that buffers must implement this.
        """
        return True

    def close(self) -> None:
        """Release the connection, which may already be broken."""
