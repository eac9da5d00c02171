"""Where a controller under test runs: as a process here, or as the service of a board."""

import json
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from shred_bridge.config.loader import load_rig
from shred_bridge.links.mqtt.settings import parse_broker
from shred_common.errors import ShredError
from shred_deploy.desktop.flash import stage
from shred_deploy.desktop.release_archive import ReleaseArchive, ReleaseOptions
from shred_deploy.desktop.ssh import Board, Connection
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.engine_selection import load_verified_runner

STOP_S = 30.0
ASK_EVERY_S = 2.0


class Runtime(Protocol):
    def check(self) -> None:
        """Raises if it has ended."""

    def stop(self) -> dict[str, Any]:
        """What it says of its run."""


class HilTarget(Protocol):
    broker_url: str  # as the controller knows it
    engine: str
    precision: str

    def start(self, rig_text: str) -> AbstractContextManager[Runtime]: ...


class LocalTarget:
    def __init__(self, bundle: Bundle, broker_url: str, precision: str, engine: str, lockstep: bool) -> None:
        chosen = load_verified_runner(bundle, precision, engine).engine
        self.broker_url, self.engine, self.precision = broker_url, chosen.name, chosen.precision
        self._command = [sys.executable, "-m", "shred_edge", "run", str(bundle.path.resolve()), "--json"]
        self._command += ["--precision", self.precision, "--engine", self.engine, *["--lockstep"] * lockstep]

    @contextmanager
    def start(self, rig_text: str) -> Iterator[Runtime]:
        with _rig_file(rig_text) as rig, (log := rig.with_name("log")).open("wb") as errors:
            command = [*self._command, "--rig", str(rig)]
            with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, cwd=rig.parent) as process:
                try:
                    yield _Process(process, log)
                finally:
                    process.kill()


@dataclass(frozen=True)
class _Process:
    process: subprocess.Popen[bytes]
    log: Path

    def check(self) -> None:
        if self.process.poll() is not None:
            raise self._failure()

    def stop(self) -> dict[str, Any]:
        self.process.terminate()
        try:
            said: dict[str, Any] = json.loads(self.process.communicate(timeout=STOP_S)[0])
        except (subprocess.TimeoutExpired, ValueError) as error:
            raise self._failure() from error
        return said

    def _failure(self) -> ShredError:
        said = self.log.read_text(errors="replace").strip()
        return ShredError(f"The runtime failed, with status {self.process.returncode}. It said:\n{said}")


class RemoteTarget:
    """A context manager. The board's own controller is stopped meanwhile, and comes back however this ends.

    A broker on our loopback is reached through the SSH connection.
    """

    def __init__(
        self, board: Board, bundle: Bundle, broker_url: str, precision: str, engine: str, lockstep: bool
    ) -> None:
        self.broker_url, self.engine, self.precision = broker_url, engine, precision
        broker, tunnel = parse_broker("", broker_url), None
        if broker.host in ("127.0.0.1", "::1", "localhost"):
            tunnel = random.randrange(20000, 32768), broker.port  # below the ports that Linux hands out
            self.broker_url = f"mqtt://127.0.0.1:{tunnel[0]}"
        self._connection = Connection(board, wheels=True, tunnel=tunnel)
        self._bundle, self._options = bundle, ReleaseOptions(precision, engine, guest=True, lockstep=lockstep)
        self._asked_s = 0.0

    def __enter__(self) -> "RemoteTarget":
        with ExitStack() as stack:
            stack.enter_context(self._connection).ask("lend")
            stack.callback(self._give_back)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    @contextmanager
    def start(self, rig_text: str) -> Iterator[Runtime]:
        with _rig_file(rig_text) as rig:
            staged = stage(ReleaseArchive(self._bundle.path, load_rig(rig), self._options), self._connection)
        self.engine, self.precision = staged["engine"], staged["precision"]
        self._options = replace(self._options, precision=self.precision)  # the same in every episode
        self._connection.ask("start_guest", release=staged["release"])
        yield self

    def check(self) -> None:
        """Seldom, since it is called at every step and a round trip takes time."""
        if time.monotonic() - self._asked_s > ASK_EVERY_S:
            self._connection.ask("check_guest")
            self._asked_s = time.monotonic()

    def stop(self) -> dict[str, Any]:
        return dict(self._connection.ask("stop_guest"))

    def _give_back(self) -> None:
        with suppress(ShredError):  # a board that has lost us sees to it by itself
            self._connection.ask("give_back")


@contextmanager
def _rig_file(text: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="shred-hil-") as folder:
        (rig := Path(folder, "rig.toml")).write_text(text, encoding="utf-8")
        yield rig
