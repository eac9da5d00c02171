"""A bench's links, as the loop sees them: an array of readings in, named commands out."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shred_bridge.config.model import BrokerSettings, RigFile, SerialSettings
from shred_bridge.drop_counter import DropCounter
from shred_bridge.links.base import Link, LinkContext, LinkDown, LinkRefused
from shred_bridge.links.manager import LinkManager
from shred_bridge.readings.buffer import Arrival, Delivery, LatestValueBuffer, LockstepQueue
from shred_bridge.readings.timestamps import with_stamps
from shred_common.errors import InputError, suggest

START_S = 3.0
FLUSH_S = 2.0
LOCKSTEP_TIMEOUT_S = 30.0  # a simulation has no deadline, and may share a busy machine


class Rig:
    """Entering opens the links. Leaving lets the last commands out, then closes them.

    `sensors` gives the order of the readings. `widths` gives the number of values of each actuator,
    and where it is empty the rig only listens.
    """

    def __init__(
        self,
        rigfile: RigFile,
        sensors: Sequence[str],
        widths: Mapping[str, int],
        period_s: float,
        lockstep: bool = False,
    ) -> None:
        for name in sensors:
            if name not in rigfile.sensors:
                raise InputError(f'{rigfile.path}: has no sensor "{name}". {suggest(name, rigfile.sensors)}')
        self.taken_s = self.sent_s = -math.inf  # on the monotonic clock: the last `take`, and the last `send`
        self._path = rigfile.path
        self._health_at_exit: list[dict[str, Any]] = []
        self._lockstep = lockstep
        self._drain_s = min(period_s / 4, 0.05)
        self._drops = {name: DropCounter(name) for name in rigfile.links}
        wired = [rigfile.sensors[name] for name in sensors]
        self._inbox = (LockstepQueue if lockstep else LatestValueBuffer)(wired, self._drops, period_s)
        self._links: list[Link] = []
        self._commanded: list[Link] = []
        for name, settings in rigfile.links.items():
            actuators = [a for a in rigfile.actuators.values() if a.link == name and a.name in widths]
            duty = LinkContext(
                sensors=with_stamps([sensor for sensor in rigfile.sensors.values() if sensor.link == name]),
                actuators=actuators,
                widths={actuator.name: widths[actuator.name] for actuator in actuators},
                period_s=period_s,
                lockstep=lockstep,
                in_control=bool(widths),
                deliver=self._inbox.put,
                drops=self._drops[name],
            )
            # A broker with neither sensors nor actuators still carries the status.
            if duty.sensors or actuators or (widths and isinstance(settings, BrokerSettings)):
                self._links.append(self._build(settings, duty))
            if actuators:
                self._commanded.append(self._links[-1])

    def __enter__(self) -> "Rig":
        self._pump = pump = LinkManager(self._links, str(self._path))
        try:
            pump.start(LOCKSTEP_TIMEOUT_S if self._lockstep else START_S)
            with pump.lock:
                for link in self._links:
                    fault = pump.faults.get(link, LinkDown("does not answer. Check its address."))
                    if not pump.is_ready(link) and (self._lockstep or isinstance(fault, LinkRefused)):
                        raise InputError(pump.describe(link, fault))
        except BaseException:
            pump.stop(FLUSH_S)
            raise
        pump.log_faults()
        self.announce("waiting")  # only now, since whoever sees it may start sending on any link
        return self

    def __exit__(self, *exception: object) -> None:
        self._health_at_exit = self.health()
        self._pump.stop(LOCKSTEP_TIMEOUT_S if self._lockstep else FLUSH_S)

    def take(self) -> Delivery:
        """Each sensor's newest valid value since the last call, by step. In lockstep, the oldest step."""
        pump = self._pump
        with pump.lock:
            self.taken_s = time.monotonic()
            give_up_s = self.taken_s + self._drain_s
            while pump.turn(0) and time.monotonic() < give_up_s:
                pass
            for link in self._links:
                pump.attempt(link, link.tick)
            return self._inbox.take()

    def latest(self) -> NDArray[np.float64]:
        """As `take`, for a listener that cannot go back: a late value stands for this step."""
        reading, late = self.take()
        for dated in sorted(late):
            if math.isnan(reading[dated.sensor]):
                reading[dated.sensor] = dated.value
        return np.array(reading)

    def wait(self, timeout_s: float) -> bool:
        """True as soon as every sensor without `hold` has reported since the last `take`."""
        return self._pump.run_until(lambda: self._inbox.complete, timeout_s)

    def await_arrival(self, since_s: float, timeout_s: float) -> Arrival | None:
        """As `wait`, for a loop in real time. When the time is up, it gives an older arrival, if any."""
        with self._pump.lock:
            self._pump.run_until(lambda: self._inbox.has_arrived(since_s), timeout_s)
            return self._inbox.arrival

    def idle(self, duration_s: float) -> None:
        """Sleeps, while keeping up with the links."""
        self._pump.run_until(lambda: False, duration_s)

    def send(self, commands: Mapping[str, NDArray[Any]]) -> None:
        """A link that is down or behind loses this command, and never sends it late."""
        values = {name: np.asarray(command, np.float32).ravel() for name, command in commands.items()}
        pump = self._pump
        with pump.lock:
            for link in self._commanded:
                if pump.is_ready(link):
                    pump.attempt(link, link.send, values)
                else:
                    self._drops[link.name].counts["unsent"] += 1
        self.sent_s = time.monotonic()

    def announce(self, mode: str) -> None:
        with self._pump.lock:
            for link in self._links:
                link.announce(mode)
            self._pump.turn(0)

    @property
    def dropped(self) -> dict[str, dict[str, int]]:
        """How much each link has thrown away, by kind."""
        with self._pump.lock:
            return {name: dict(drops.counts) for name, drops in self._drops.items() if drops.counts}

    def health(self) -> list[dict[str, Any]]:
        """How each link is, or was at exit. It takes no lock, so that asking cannot hold up the loop."""
        pump: LinkManager | None = getattr(self, "_pump", None)
        return self._health_at_exit or [
            {
                "name": link.name,
                "up": bool(pump and pump.is_ready(link)),
                "fault": str(pump.faults.get(link, "")) if pump else "",
                "dropped": dict(self._drops[link.name].counts),
            }
            for link in self._links
        ]

    def _build(self, settings: SerialSettings | BrokerSettings, duty: LinkContext) -> Link:
        """Imports only the library that this link needs, since a board pays for each at start-up."""
        try:
            if isinstance(settings, SerialSettings):
                from shred_bridge.links.serial.link import SerialLink

                return SerialLink(settings, duty)
            from shred_bridge.links.mqtt.link import MqttLink

            return MqttLink(settings, duty)
        except InputError as error:
            raise InputError(f'{self._path}: link "{settings.name}": {error}') from None
