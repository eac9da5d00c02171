"""`OutputPort`: one link of a rig, opened only to send."""

from collections.abc import Mapping, Sequence

import numpy as np

from shred_bridge.actuator_links import ActuatorLinks
from shred_bridge.channels import Actuator, with_stamps
from shred_bridge.codecs.commands import Commands
from shred_bridge.config.model import RigFile
from shred_bridge.drop_counter import DropCounter
from shred_bridge.links.base import LinkContext
from shred_bridge.links.manager import LinkManager, build_link


class OutputPort:
    """A context manager that sends values over one link, for estimates or for safe values after a crash.

    Entering and leaving behave as for `Rig`, but no status is published. The link still parses its
    sensors, since a handshake counts them and a reading shows that a device has booted. The readings are
    discarded.

    Args:
        rigfile: The rig that has the link.
        link: The link's name.
        channels: The actuators or estimates to send, all on that link.
        widths: The number of values of each channel, by name.
        period_s: The time between two sends.
        lockstep: Queue every send, instead of keeping only the newest.

    Raises:
        InputError: The link cannot carry these channels.
    """

    def __init__(
        self,
        rigfile: RigFile,
        link: str,
        channels: Sequence[Actuator],
        widths: Mapping[str, int],
        period_s: float,
        lockstep: bool = False,
    ) -> None:
        self._path, self._lockstep = rigfile.path, lockstep
        self._drops = DropCounter(link)
        self._boot_s = rigfile.links[link].boot_delay_s
        self._context = LinkContext(
            sensors=with_stamps(rigfile.sensors_on(link)),
            actuators=channels,
            widths={channel.name: widths[channel.name] for channel in channels},
            period_s=period_s,
            lockstep=lockstep,
            in_control=False,
            deliver=lambda report: None,
            drops=self._drops,
        )
        self._link = build_link(rigfile.links[link], self._context, rigfile.path)

    def __enter__(self) -> "OutputPort":
        self._manager = LinkManager([self._link], self._path, self._lockstep)
        self._manager.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._manager.stop()

    def send(self, values: Commands) -> bool:
        """Send an array for each channel. Return False if the link is down, or dropped an earlier send."""
        flat = {name: np.asarray(array, np.float32).ravel() for name, array in values.items()}
        with self._manager.lock:
            if not self._manager.is_ready(self._link):
                return False
            unsent_before = self._drops.counts["unsent"]
            self._manager.attempt(self._link, self._link.send, flat)
            return self._drops.counts["unsent"] == unsent_before

    def close(self, safe: Commands) -> bool:
        """Send safe values and close, as `Rig.close` does. Return whether they have left."""
        actuators = ActuatorLinks(self._manager, {self._link: self._context}, self._boot_s)
        failed = actuators.deliver(safe, last=True)
        self._manager.stop(given_up=failed)
        return not failed
