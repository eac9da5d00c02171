"""A test stand: a broker, a machine to run the controller on, and the wires from a plant to it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from shred_common.errors import InputError
from shred_deploy.desktop.ssh import Board
from shred_edge.hil.targets import HilTarget, LocalTarget, RemoteTarget, Runtime
from shred_runtime.bundle.archive import Bundle
from shred_sim.hil.embedded_broker import embedded_broker
from shred_sim.hil.plant_io import Cable, LinkKind, LockstepExchange, PlantLinks, RealTimeExchange


@dataclass(frozen=True)
class HilSetup:
    link: LinkKind = "serial" if hasattr(os, "openpty") else "mqtt"
    faults: Sequence[str] = ()
    precision: str = "auto"
    engine: str = "auto"
    broker: str | None = None  # None: the embedded one
    real_time: bool = False
    board: Board | None = None  # None: this machine
    cable: Cable | None = None  # None: a pseudo-terminal

    def __post_init__(self) -> None:
        if self.board and self.link == "serial" and not self.cable:
            raise InputError("--board: name a cable's ends with --serial HERE THERE, or use --link mqtt.")


@dataclass(frozen=True)
class HilTestbed:
    bundle: Bundle
    setup: HilSetup
    broker_url: str
    host: HilTarget

    @contextmanager
    def connected(self) -> Iterator[tuple[LockstepExchange | RealTimeExchange, Runtime]]:
        """A fresh controller that is listening, and the way to give it a reading for a command."""
        manifest, setup = self.bundle.manifest, self.setup
        controls = [output.name for output in manifest.controls]
        with (
            PlantLinks(setup.link, self.broker_url, manifest.sensors, controls, setup.cable) as wires,
            self.host.start(wires.rig_text(self.host.broker_url)) as runtime,
        ):
            wires.await_controller(runtime.check)
            if setup.real_time:
                yield RealTimeExchange(wires, runtime.check, manifest.period_s), runtime
            else:
                yield LockstepExchange(wires, runtime.check), runtime


@contextmanager
def open_testbed(bundle: Bundle, setup: HilSetup) -> Iterator[HilTestbed]:
    with ExitStack() as stack:
        url = setup.broker or stack.enter_context(embedded_broker())
        asked = bundle, url, setup.precision, setup.engine, not setup.real_time
        host = stack.enter_context(RemoteTarget(setup.board, *asked)) if setup.board else LocalTarget(*asked)
        yield HilTestbed(bundle, setup, url, host)
