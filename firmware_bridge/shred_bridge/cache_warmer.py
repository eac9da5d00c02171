"""`CacheWarmer`: a dry run of the links' part in a tick, so that the real one finds its code in the cache."""

from collections.abc import Mapping, Sequence

from shred_bridge.channels import Sensor
from shred_bridge.codecs.commands import Commands
from shred_bridge.drop_counter import DropCounter
from shred_bridge.links.base import Link
from shred_bridge.links.manager import LinkManager
from shred_bridge.readings.buffer import LatestValueBuffer

MAX_WARMED_VALUES = 256  # in one step's commands. Encoding more of them twice would cost more than it saves


class CacheWarmer:
    """Reads, decodes, buffers and encodes. A reading that has really come is delivered, and nothing is sent.

    After a sleep, Python runs several times more slowly than it does the second time through the same code.
    """

    def __init__(self, manager: LinkManager, sensors: Sequence[str], widths: Mapping[str, int]) -> None:
        self._manager = manager
        self._buffer = LatestValueBuffer([Sensor(name, "") for name in sensors], {"": DropCounter("")}, 1.0)
        self._report = dict.fromkeys(sensors, 0.0)
        is_narrow = sum(widths.values()) <= MAX_WARMED_VALUES
        self._links = [link for link in manager.links if is_narrow and _can_be_warmed(link)]

    def run(self, commands: Commands) -> None:
        """Make one dry run, with the last commands that were sent."""
        self._buffer.put(self._report)
        self._buffer.take()
        with self._manager.lock:
            for link in self._links:
                self._manager.service(link)
                self._manager.attempt(link, link.warm_cache, commands)


def _can_be_warmed(link: Link) -> bool:
    """Only a link with a `warm_cache` of its own expects `service` when it has neither input nor a timer."""
    return getattr(type(link), "warm_cache", Link.warm_cache) is not Link.warm_cache
