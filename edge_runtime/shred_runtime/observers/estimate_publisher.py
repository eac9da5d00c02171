"""Sends the rig file's estimates, such as the plant's state, on connections that carry no commands."""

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
from shred_common import clock
from shred_common.arrays import Float32
from shred_common.errors import InputError
from shred_runtime.control.output_map import OutputMap, check_output_map
from shred_runtime.inference.policy_runner import PolicyRunner
from shred_runtime.observers.background import BackgroundWorker, SlackGate
from shred_runtime.observers.base import Observer, TickReport
from shred_runtime.results import EstimateCounts

MAINTAIN_EVERY_S = 1.0


class Transport(Protocol):
    """Carries estimates over one kind of link."""

    def open(self, stack: ExitStack) -> None:
        """Open the link, and put its closing on `stack`."""

    def maintain(self) -> None:
        """Keep the connection alive, or make it again."""

    def send(self, values: Commands, wanted: Callable[[], bool]) -> bool:
        """Send the values, and say whether they left. `wanted` is asked last, and may cancel them."""


class EstimatePublisher(Observer):
    """The observer that computes and sends the estimates that the rig file puts on one link.

    In real time a background thread sends the newest, and skips any that it had no time for. In lockstep
    there is no thread, and each tick waits for its own. None is sent while the policy is not in control.

    Raises:
        InputError: An estimate does not fit the bundle, or the link cannot carry it.
    """

    def __init__(self, runner: PolicyRunner, rigfile: RigFile, link: str, gate: SlackGate) -> None:
        bundle, manifest = runner.bundle, runner.bundle.manifest
        estimates = [estimate for estimate in rigfile.estimates.values() if estimate.link == link]
        for estimate in estimates:
            check_output_map(f'{rigfile.path}: estimate "{estimate.name}"', estimate, bundle, "estimate")
        self._runner, self._gate = runner, gate
        self._maps = {each.name: OutputMap(each, bundle, manifest.estimates, {}) for each in estimates}
        self._newest: deque[Float32] = deque(maxlen=1)
        self._in_control = False
        self._due = self._sent = 0
        self._worker = BackgroundWorker(f'estimates on link "{link}"', self._work, gate)
        self._stack = ExitStack()
        widths = {name: output.width for name, output in self._maps.items()}
        broker = rigfile.links[link].broker
        self._transport: Transport = (
            _Topics(rigfile, broker, estimates, widths, gate.pause)
            if broker
            else _Port(OutputPort(rigfile, link, estimates, widths, manifest.period_s, gate.lockstep))
        )

    def open(self) -> None:
        self._transport.open(self._stack)
        if not self._gate.lockstep:
            self._worker.start()

    def on_tick(self, report: TickReport) -> None:
        self._in_control = report.latent is not None
        if report.latent is None:
            self._newest.clear()
        else:
            self._due += 1
            self._newest.append(report.latent)
        self._gate.ticked()
        if self._gate.lockstep and self._newest:
            self._transport.maintain()
            self._send_newest()

    def stop(self) -> None:
        self._in_control = False

    def close(self) -> None:
        self._worker.stop()
        self._stack.close()

    def counts(self) -> EstimateCounts:
        return {"sent": self._sent, "unsent": self._due - self._sent}

    def _work(self) -> None:
        maintain_s = 0.0
        while not self._gate.closing.is_set():
            if clock.monotonic() >= maintain_s:
                self._transport.maintain()
                maintain_s = clock.monotonic() + MAINTAIN_EVERY_S
            self._send_newest()
            self._gate.await_tick(MAINTAIN_EVERY_S, unless=lambda: self._newest)

    def _send_newest(self) -> None:
        self._gate.pause()
        try:
            latent = self._newest.pop()
        except IndexError:
            return
        with np.errstate(over="ignore", invalid="ignore"):
            coefficients = self._runner.estimate(latent)[0]
            values = {name: output.decode(coefficients) for name, output in self._maps.items()}
        if all(np.isfinite(each).all() for each in values.values()):
            self._sent += self._transport.send(values, self._wanted)

    def _wanted(self) -> bool:
        """Whether the policy is still in control, now that the estimate is ready to leave."""
        self._gate.pause()
        return self._in_control


class _Topics:
    """Publishes estimates to a broker, on a connection of their own so that no command queues behind them."""

    def __init__(
        self,
        rigfile: RigFile,
        settings: BrokerSettings,
        estimates: Sequence[Actuator],
        widths: dict[str, int],
        pause: Pause,
    ) -> None:
        # Imported here, so that a board pays for paho only if it has a broker.
        from shred_bridge.links.mqtt.publisher import Publisher

        subject = f'{rigfile.path}: estimates on link "{settings.name}"'
        try:
            self._publisher = Publisher(settings, subject)
            self._encoders = [
                (e.name, e.topic or "", payload_encoder(e, widths[e.name], pause)) for e in estimates
            ]
        except InputError as error:
            raise InputError(f"{subject}: {error}") from None

    def open(self, stack: ExitStack) -> None:
        stack.callback(self._publisher.close)

    def maintain(self) -> None:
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

    def maintain(self) -> None:
        """Do nothing: the port reconnects by itself."""

    def send(self, values: Commands, wanted: Callable[[], bool]) -> bool:
        return wanted() and self._output.send(values)
