"""`Rig`: all of a rig's links as the control loop sees them, with readings in and commands out."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shred_bridge.actuator_links import ActuatorLinks
from shred_bridge.cache_warmer import CacheWarmer
from shred_bridge.channels import ActuatorFault, with_stamps
from shred_bridge.codecs.commands import Commands
from shred_bridge.config.model import RigFile
from shred_bridge.drop_counter import DropCounter
from shred_bridge.links.base import Link, LinkContext
from shred_bridge.links.manager import LinkManager, build_link
from shred_bridge.readings.buffer import Arrival, Delivery, LatestValueBuffer, LockstepQueue
from shred_bridge.stall_detector import StallDetector
from shred_common import clock
from shred_common.errors import InputError, suggest

JUST_READ_S = 0.0003  # a reading that is this new is taken without a second look at the links


class Rig:
    """A context manager that receives a rig's readings and sends its commands, over any types of link.

    Entering opens the links, and a link that fails later is reopened in the background. Leaving waits for
    the last commands to go out, then closes the links.

    Args:
        rigfile: How the rig is wired.
        sensors: The names of the sensors to read, in the order that a reading should have.
        widths: The number of values in each actuator's command, by name. If empty, the rig only listens.
        period_s: The control period.
        lockstep: Keep every reading and command in order, for a simulation that waits for the controller.
            Otherwise only the newest counts.
        in_control: Report a status as the rig's controller even with no `widths`, as in shadow.

    Attributes:
        undelivered: After `close`, the actuators whose safe values may not have arrived.

    Raises:
        InputError: A sensor is not in the rig file, or a link cannot carry its channels. On entering: a
            link is refused, or is absent in lockstep.
    """

    def __init__(
        self,
        rigfile: RigFile,
        sensors: Sequence[str],
        widths: Mapping[str, int],
        period_s: float,
        lockstep: bool = False,
        in_control: bool = False,
    ) -> None:
        inputs, widths = rigfile.inputs, rigfile.with_applied(widths)
        for name in sensors:
            if name not in inputs:
                raise InputError(f'{rigfile.path}: has no sensor "{name}". {suggest(name, rigfile.sensors)}')
        self.taken_s = self.sent_s = -math.inf  # on the monotonic clock: the last `take`, and the last `send`
        self.undelivered: list[str] = []
        self._rigfile = rigfile
        self._health_at_exit: list[dict[str, Any]] = []
        self._lockstep = lockstep
        self._drain_s = min(period_s / 4, 0.05)  # the longest that `take` spends on a flood of input
        self._on_time_s = 1.5 * period_s  # after the last `take`
        self._drops = {name: DropCounter(name) for name in rigfile.links}
        buffer_type = LockstepQueue if lockstep else LatestValueBuffer
        self._sensors = [inputs[name] for name in sensors]
        self._buffer = buffer_type(self._sensors, self._drops, period_s)
        self._widths = widths
        self._last_sent: Mapping[str, NDArray[Any]] = {}
        self._stalls = StallDetector(period_s)
        self._links: list[Link] = []
        self._command_links: dict[Link, LinkContext] = {}
        self._boot_s = 0.0
        for name, settings in rigfile.links.items():
            actuators = [actuator for actuator in rigfile.actuators_on(name) if actuator.name in widths]
            context = LinkContext(
                sensors=with_stamps(rigfile.sensors_on(name)),
                actuators=actuators,
                widths={actuator.name: widths[actuator.name] for actuator in actuators},
                period_s=period_s,
                lockstep=lockstep,
                in_control=in_control or bool(widths),
                deliver=self._buffer.put,
                drops=self._drops[name],
            )
            if context.sensors or actuators or (context.in_control and settings.REPORTS_STATUS):
                self._links.append(build_link(settings, context, rigfile.path))
            if actuators:
                self._command_links[self._links[-1]] = context
                self._boot_s = max(self._boot_s, settings.boot_delay_s)

    def __enter__(self) -> "Rig":
        self._manager = LinkManager(self._links, self._rigfile.path, self._lockstep)
        self._manager.start()
        self._actuators = ActuatorLinks(self._manager, self._command_links, self._boot_s)
        self._warmer = CacheWarmer(self._manager, [sensor.name for sensor in self._sensors], self._widths)
        self.announce("waiting")  # only now, since whoever sees it may start sending on any link
        return self

    def __exit__(self, *exception: object) -> None:
        self._health_at_exit = self.health()
        self._manager.stop()

    def take(self, clocked: bool = False) -> Delivery:
        """Return each sensor's newest valid value since the last call, and late values for earlier steps.

        In lockstep, return the oldest step that has not been taken. This never waits for a reading.

        Args:
            clocked: The caller takes a reading once a period, so a much longer gap means that it has stood
                still. What queued up meanwhile is then dropped, except for set points.
        """
        manager = self._manager
        with manager.lock:
            last_taken_s, self.taken_s = self.taken_s, clock.monotonic()
            has_input = not self._is_up_to_date(last_taken_s) and self._drain()
            for link in self._links:
                manager.attempt(link, link.tick)
            surplus = self._buffer.surplus
            delivery = self._buffer.take()
            stale = clocked and self._stalls.is_stale(clock.monotonic(), has_input, surplus)
            return self._only_set_points(delivery) if stale else delivery

    def latest(self, clocked: bool = False) -> NDArray[np.float64]:
        """As `take`, for a caller that cannot revise earlier steps: a late value counts for this one.

        Returns:
            The reading, of shape (sensors,), with NaN where there is no value.
        """
        reading, late = self.take(clocked)
        for aged in sorted(late):
            if math.isnan(reading[aged.sensor]):
                reading[aged.sensor] = aged.value
        return np.array(reading)

    def wait(self, timeout_s: float) -> bool:
        """Wait until every sensor but the set points has reported since the last `take`. False on timeout."""
        return self._manager.run_until(lambda: self._buffer.complete, timeout_s)

    def await_arrival(self, since_s: float, timeout_s: float) -> Arrival | None:
        """Wait for a full reading that arrives at or after `since_s`, on the monotonic clock.

        Unlike `wait`, this does not wait for slow or dead sensors. On timeout it returns an earlier
        arrival since the last `take`, or None.
        """
        with self._manager.lock:
            self._manager.run_until(lambda: self._buffer.has_arrived(since_s), timeout_s)
            return self._buffer.arrival

    def idle(self, duration_s: float) -> None:
        """Sleep, while servicing the links."""
        self._manager.run_until(lambda: False, duration_s)

    def warm_cache(self) -> None:
        """Bring the code that a tick will run into the CPU's cache. Nothing is taken or sent."""
        if self._last_sent:
            self._warmer.run(self._flat(self._last_sent))

    def busy_wait(self, from_s: float, until_s: float) -> None:
        """Between these times, wait by polling and not by sleeping. It replaces the last such request."""
        self._manager.busy_wait_s = from_s, until_s

    def faults(self) -> dict[str, ActuatorFault]:
        """What keeps commands from each actuator, where anything does. Ask after `take`."""
        faults = self._actuators.faults()
        return faults and {name: fault for name, fault in faults.items() if name in self._rigfile.actuators}

    def send(self, commands: Mapping[str, NDArray[Any]]) -> None:
        """Send an array to each actuator. A link that is down or behind drops it, and never sends it late."""
        self._actuators.send(self._flat(commands))
        self.sent_s, self._last_sent = clock.monotonic(), commands

    def make_safe(self, safe: Mapping[str, NDArray[Any]]) -> None:
        """Send safe values, and wait a bounded time for a link that is down. A failure is logged."""
        self._actuators.deliver(self._flat(safe), last=False)

    def close(self, safe: Mapping[str, NDArray[Any]]) -> None:
        """As `make_safe`, but have each link confirm it, and then close them all. See `undelivered`."""
        failed = self._actuators.deliver(self._flat(safe), last=True)
        names = (name for link in failed for name in self._command_links[link].widths)
        self.undelivered = [name for name in names if name in self._rigfile.actuators]
        self._health_at_exit = self.health()
        self._manager.stop(given_up=failed)

    def announce(self, mode: str) -> None:
        """Publish the controller's mode on the links that report a status."""
        with self._manager.lock:
            for link in self._links:
                link.announce(mode)
            self._manager.poll(0)

    @property
    def dropped(self) -> dict[str, dict[str, int]]:
        """How many messages each link has thrown away, by link name and then by kind."""
        with self._manager.lock:
            return {name: dict(drops.counts) for name, drops in self._drops.items() if drops.counts}

    def health(self) -> list[dict[str, Any]]:
        """Return each link's `name`, `up`, `fault` and `dropped`: now, or as they were at exit.

        This takes no lock, so that another thread can ask without holding up the control loop.
        """
        manager: LinkManager | None = getattr(self, "_manager", None)
        return self._health_at_exit or [
            {
                "name": link.name,
                "up": bool(manager and manager.is_ready(link)),
                "fault": str(manager.faults.get(link, "")) if manager else "",
                "dropped": dict(self._drops[link.name].counts),
            }
            for link in self._links
        ]

    def _is_up_to_date(self, last_taken_s: float) -> bool:
        """Whether this step's one reading has just been read, on time, so that no backlog is behind it."""
        arrival = self._buffer.arrival
        if not arrival or self._buffer.surplus:
            return False
        return self.taken_s - arrival.time_s < JUST_READ_S and self.taken_s - last_taken_s < self._on_time_s

    def _drain(self) -> bool:
        """Read what is waiting, for a bounded time. Return whether there is more."""
        give_up_s = self.taken_s + self._drain_s
        while (has_input := self._manager.poll(0)) and clock.monotonic() < give_up_s:
            pass
        return has_input

    def _only_set_points(self, delivery: Delivery) -> Delivery:
        reading = delivery.reading
        for index, sensor in enumerate(self._sensors):
            if not sensor.hold and not math.isnan(reading[index]):
                reading[index] = math.nan
                what = f"a reading of {sensor.name} that may have waited while this process stood still"
                self._drops[sensor.link].add("stale", what)
        return Delivery(reading, [aged for aged in delivery.late if self._sensors[aged.sensor].hold])

    def _flat(self, commands: Mapping[str, NDArray[Any]]) -> Commands:
        flat = {name: np.asarray(command, np.float32).ravel() for name, command in commands.items()}
        return self._rigfile.with_applied(flat) if self._rigfile.applied else flat
