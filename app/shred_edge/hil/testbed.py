"""Set up a hardware-in-the-loop test: a broker, a machine to run the controller on, and the links to it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import tomli_w

from shred_bridge.links.modbus.settings import require_pymodbus
from shred_common.errors import InputError
from shred_common.text_files import parse_toml
from shred_deploy.desktop.ssh import Board
from shred_edge.closed_loop.plants.rig_under_test import RigUnderTest
from shred_edge.hil.targets import HilTarget, LocalTarget, RemoteTarget, Runtime
from shred_runtime.bundle.archive import Bundle
from shred_sim.hil.embedded_broker import embedded_broker
from shred_sim.hil.exchange import LockstepExchange, RealTimeExchange
from shred_sim.hil.plant_io import Cable, LinkKind, PlantLinks


@dataclass(frozen=True)
class HilSetup:
    """The user's choices for one test. `link` carries the readings, and is one of `hil.links.LINKS`."""

    link: LinkKind = "serial" if hasattr(os, "openpty") else "mqtt"
    faults: Sequence[str] = ()  # such as "drop=0.5"
    precision: str = "auto"
    engine: str = "auto"
    broker: str | None = None  # None: the embedded one
    real_time: bool = False  # False: lockstep, in which the plant waits for each command
    board: Board | None = None  # None: this machine
    cable: Cable | None = None  # None: a pseudo-terminal
    rig: RigUnderTest | None = None  # None: no limits, and the budgets that export measured
    target: str | None = None  # a chip to emulate, or a board's serial port, that runs generated C
    baud: int = 115200  # of that port

    def __post_init__(self) -> None:
        if self.target and (
            self.board or self.cable or self.broker or self.real_time or self.link != "serial"
        ):
            raise InputError(
                "--target plays in lockstep, over the chip's own UART. "
                "Leave out --link, --board, --serial, --broker and --real-time."
            )
        if self.target and self.engine not in ("auto", "c"):
            raise InputError("--target runs generated C. Leave out --engine.")
        if self.board and self.link == "serial" and not self.cable:
            raise InputError("--board: name a cable's ends with --serial HERE THERE, or use --link mqtt.")
        if self.board and self.link in ("udp", "modbus"):
            raise InputError(f"--board: --link {self.link} works only on this machine. Use serial or mqtt.")
        if self.link == "modbus":
            require_pymodbus()


@dataclass(frozen=True)
class HilTestbed:
    """A running broker and a target, ready to play episodes. `open_testbed` makes one."""

    bundle: Bundle
    setup: HilSetup
    broker_url: str
    target: HilTarget

    @property
    def engine(self) -> str:
        return self.target.engine

    @property
    def precision(self) -> str:
        return self.target.precision

    @contextmanager
    def connected(self) -> Iterator[tuple[LockstepExchange | RealTimeExchange, Runtime]]:
        """Start a fresh controller on fresh links, and wait until it is listening.

        Yields a callable that sends it a reading and returns its command, and a handle with which to stop it.
        """
        manifest, setup = self.bundle.manifest, self.setup
        controls = list(setup.rig.widths if setup.rig else manifest.control_ranks)
        with (
            PlantLinks(setup.link, self.broker_url, manifest.sensors, controls, setup.cable) as links,
            self.target.start(self._rig_text(links)) as runtime,
        ):
            links.await_controller(runtime.check)
            if setup.real_time:
                yield RealTimeExchange(links, runtime.check, manifest.period_s), runtime
            else:
                yield LockstepExchange(links, runtime.check), runtime

    def _rig_text(self, links: PlantLinks) -> str:
        text, rig = links.rig_text(self.target.broker_url), self.setup.rig
        return tomli_w.dumps(rig.on_links(parse_toml(text))) if rig else text


@contextmanager
def open_testbed(bundle: Bundle, setup: HilSetup) -> Iterator[HilTestbed]:
    """Start the embedded broker unless one is named, and take over the board if there is one."""
    with ExitStack() as stack:
        url = setup.broker or stack.enter_context(embedded_broker())
        arguments = bundle, url, setup.precision, setup.engine, not setup.real_time
        target: HilTarget
        if setup.board:
            target = stack.enter_context(RemoteTarget(setup.board, *arguments))
        else:
            target = LocalTarget(*arguments)
        yield HilTestbed(bundle, setup, url, target)
