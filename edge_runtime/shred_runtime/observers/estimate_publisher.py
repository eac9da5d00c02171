"""Sends the rig file's estimates, after the command and by another way than the command's."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Protocol

import numpy as np

from shred_bridge.channels import Actuator
from shred_bridge.codecs.commands import Commands, Pause, payload_encoder
from shred_bridge.config.model import RigFile
from shred_bridge.links.mqtt.settings import BrokerSettings
from shred_bridge.output_port import OutputPort
from shred_bridge.rig import Rig
from shred_common.arrays import Float32
from shred_common.errors import InputError
from shred_runtime.control.output_map import OutputMap, check_output_map
from shred_runtime.control.supervisor import Supervisor, Tick
from shred_runtime.realtime.background import BackgroundWorker

TEND_S = 1.0


class Outlet(Protocol):
    def open(self, stack: ExitStack) -> None: ...

    def tend(self) -> None: ...

    def send(self, values: Commands, wanted: Callable[[], bool]) -> bool:
        """Says whether they left. `wanted` is asked at the last moment."""


class EstimatePublisher:
    """An observer and a context manager, for those on one link. In lockstep it has no thread, and waits."""

    def __init__(self, supervisor: Supervisor, rig: Rig, link: str, lockstep: bool) -> None:
        assert supervisor.rigfile
        rigfile, bundle, period_s = supervisor.rigfile, supervisor.runner.bundle, supervisor.manifest.period_s
        wired = [estimate for estimate in rigfile.estimates.values() if estimate.link == link]
        for estimate in wired:
            check_output_map(f'{rigfile.path}: estimate "{estimate.name}"', estimate, bundle, "estimate")
        self.link, self.due, self.sent = link, 0, 0
        self._supervisor, self._lockstep = supervisor, lockstep
        self._taps = {
            estimate.name: OutputMap(estimate, bundle, supervisor.manifest.estimates, {})
            for estimate in wired
        }
        self._newest: deque[Float32] = deque(maxlen=1)
        self._sideline = BackgroundWorker(f'estimates on link "{link}"', self._work, rig, period_s, lockstep)
        self._stack = ExitStack()
        widths, settings = {name: tap.width for name, tap in self._taps.items()}, rigfile.links[link]
        self._outlet: Outlet = (
            _Topics(rigfile, settings.broker, wired, widths, self._sideline.pause)
            if settings.broker
            else _Port(OutputPort(rigfile, link, wired, widths, period_s, lockstep))
        )

    def __enter__(self) -> "EstimatePublisher":
        self._outlet.open(self._stack)
        if not self._lockstep:
            self._sideline.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._sideline.stop()
        self._stack.close()

    def __call__(self, tick: Tick) -> None:
        if self._supervisor.in_control:
            self.due += 1
            self._newest.append(self._supervisor.runner.snapshot().latent.copy())
        else:
            self._newest.clear()
        self._sideline.ticked()
        if self._lockstep and self._newest:
            self._outlet.tend()
            self._send_newest()

    def _work(self) -> None:
        tend_s = 0.0
        while not self._sideline.closing.is_set():
            if time.monotonic() >= tend_s:
                self._outlet.tend()
                tend_s = time.monotonic() + TEND_S
            self._send_newest()
            self._sideline.await_tick(TEND_S, unless=lambda: self._newest)

    def _send_newest(self) -> None:
        self._sideline.pause()
        try:
            latent = self._newest.pop()
        except IndexError:
            return
        with np.errstate(over="ignore", invalid="ignore"):
            coefficients = self._supervisor.runner.estimate(latent)[0]
            values = {name: tap.decode(coefficients) for name, tap in self._taps.items()}
        if all(np.isfinite(each).all() for each in values.values()):
            self.sent += self._outlet.send(values, self._wanted)

    def _wanted(self) -> bool:
        self._sideline.pause()
        return (
            not self._supervisor.actuators.resting
        )  # as they are out of control, and once the loop has ended


class _Topics:
    """On a connection of their own, so that no command queues behind them."""

    def __init__(
        self,
        rigfile: RigFile,
        settings: BrokerSettings,
        wired: Sequence[Actuator],
        widths: dict[str, int],
        pause: Pause,
    ) -> None:
        from shred_bridge.links.mqtt.publisher import (
            Publisher,  # a board pays for paho only if it has a broker
        )

        subject = f'{rigfile.path}: estimates on link "{settings.name}"'
        try:
            self._publisher = Publisher(settings, subject)
            self._encoders = [
                (e.name, e.topic or "", payload_encoder(e, widths[e.name], pause)) for e in wired
            ]
        except InputError as error:
            raise InputError(f"{subject}: {error}") from None

    def open(self, stack: ExitStack) -> None:
        stack.callback(self._publisher.close)

    def tend(self) -> None:
        self._publisher.publish([])
        self._publisher.connect()

    def send(self, values: Commands, wanted: Callable[[], bool]) -> bool:
        if not self._publisher.connected:
            return False
        messages = [(topic, encode(values[name])) for name, topic, encode in self._encoders]
        return wanted() and self._publisher.publish(messages)


class _Port:
    """Sends estimates over a link that carries nothing else, such as a second serial port."""

    def __init__(self, output: OutputPort) -> None:
        self._output = output

    def open(self, stack: ExitStack) -> None:
        stack.enter_context(self._output)

    def tend(self) -> None:
        """Do nothing: the port reconnects by itself."""

    def send(self, values: Commands, wanted: Callable[[], bool]) -> bool:
        return wanted() and self._output.send(values)
