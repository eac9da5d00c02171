"""`ActuatorLinks`: sends commands over a rig's links, and knows which of them the actuators are getting."""

import logging
from collections.abc import Mapping, Sequence

from shred_bridge.channels import ActuatorFault
from shred_bridge.codecs.commands import Commands
from shred_bridge.links.base import Link, LinkContext
from shred_bridge.links.manager import LOCKSTEP_TIMEOUT_S, LinkManager
from shred_common import clock

MAX_BEHIND_S = 0.25  # an actuator that is behind at every tick for longer than this counts as lost
DELIVERY_S = 3.0  # how long safe values are tried for, besides the time that a device takes to boot
MAX_BOOT_S = 10.0  # so that a stop ends well within the service's 20 s
NOTICE_S = 0.5  # a delivery that takes longer is explained to whoever is waiting

log = logging.getLogger(__name__)


class ActuatorLinks:
    """The links that carry commands.

    Args:
        manager: Runs the links. It must have started.
        contexts: What each link carries.
        boot_s: The longest that any of their devices takes to boot.
    """

    def __init__(self, manager: LinkManager, contexts: Mapping[Link, LinkContext], boot_s: float) -> None:
        self._manager, self._contexts = manager, contexts
        self._delivery_s = DELIVERY_S + min(boot_s, MAX_BOOT_S)
        # The connection on which each link took its last command. On any later one, the device may be reset.
        self._commanded_on = {link: manager.connections[link] for link in contexts if manager.is_ready(link)}
        self._behind_since_s: dict[Link, float] = {}
        self._trusted = dict.fromkeys(contexts, False)  # `faults` did not report it as lost

    def faults(self) -> dict[str, ActuatorFault]:
        """The fault of each actuator that has one. Ask once a tick, before working out its commands."""
        faults: dict[str, ActuatorFault] = {}
        behind_since_s, self._behind_since_s = self._behind_since_s, {}
        with self._manager.lock:
            for link in self._contexts:
                if (fault := self._fault(link)) == "behind":
                    now_s = clock.monotonic()
                    self._behind_since_s[link] = since_s = behind_since_s.get(link, now_s)
                    fault = "lost" if now_s - since_s > MAX_BEHIND_S else fault
                self._trusted[link] = fault != "lost"
                if fault:
                    faults |= dict.fromkeys(self._contexts[link].widths, fault)
        return faults

    def send(self, commands: Commands) -> None:
        """Hand each link its commands, unless it is down, or was lost after they were worked out."""
        with self._manager.lock:
            for link in self._contexts:
                is_up = self._fault(link) != "lost" if self._trusted[link] else self._manager.is_ready(link)
                if is_up:
                    self._send(link, commands)
                else:
                    self._contexts[link].drops.counts["unsent"] += 1

    def deliver(self, safe: Commands, last: bool) -> Sequence[Link]:
        """Send safe values, again whenever a link has been lost, until they have left or the time is up.

        Args:
            safe: The values, by actuator.
            last: The links will close next, so each can be asked to finish, and to confirm that it has.

        Returns:
            The links on which the values may not have arrived. Each has been logged.
        """
        manager, waiting = self._manager, list(self._contexts)
        sent_on: dict[Link, int] = {}  # the connection that has taken them
        faults: dict[Link, ActuatorFault | None] = {}

        def advance(link: Link) -> None:
            newly_lost = faults.get(link) != "lost" and self._fault(link) == "lost"
            if newly_lost or sent_on.get(link) != manager.connections[link]:
                sent_on[link] = manager.connections[link]
                self._send(link, safe)
            faults[link] = self._fault(link)
            if faults[link] != "lost" and (link.finish() if last else not faults[link]):
                waiting.remove(link)

        def delivered() -> bool:
            for link in list(waiting):
                if manager.is_ready(link):
                    manager.attempt(link, advance, link)
                else:
                    sent_on.pop(link, None)
            return not waiting

        with manager.lock:
            manager.poll(0)  # to learn of a connection that has just ended
            if not manager.run_until(delivered, NOTICE_S):
                names = ", ".join(f'link "{link.name}"' for link in waiting)
                log.warning("Trying for up to %g s to send safe values on %s.", self._delivery_s, names)
                manager.run_until(delivered, self._delivery_s - NOTICE_S)
            manager.run_until(lambda: delivered() or not self._is_simulating(waiting), LOCKSTEP_TIMEOUT_S)
        for link in waiting:
            fault = manager.faults.get(link, "The far end is not taking commands, or is still booting.")
            log.error('Safe values may not have arrived on link "%s": %s', link.name, fault)
        return waiting

    def _send(self, link: Link, commands: Commands) -> None:
        self._commanded_on[link] = self._manager.connections[link]
        self._manager.attempt(link, link.send, commands)

    def _fault(self, link: Link) -> ActuatorFault | None:
        if (
            not self._manager.is_ready(link)
            or self._commanded_on.get(link) != self._manager.connections[link]
        ):
            return "lost"
        # A link from another package need not derive from `Link`.
        return None if self._contexts[link].lockstep else getattr(link, "fault", None)

    def _is_simulating(self, links: Sequence[Link]) -> bool:
        """Whether one of these is connected to a simulation, which may take its time over what is queued."""
        return any(self._contexts[link].lockstep and self._manager.is_ready(link) for link in links)
