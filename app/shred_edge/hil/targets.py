"""Where the controller runs in a hardware-in-the-loop test: in a process here, or as a board's service."""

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
from subprocess import PIPE
from typing import Any, Protocol

from shred_bridge.config.loader import load_rig
from shred_bridge.links.mqtt.settings import parse_broker
from shred_common.errors import ShredError
from shred_deploy.desktop.flash import stage
from shred_deploy.desktop.release_archive import ReleaseArchive, ReleaseOptions
from shred_deploy.desktop.ssh import Board, Connection
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.engine_selection import load_verified_runner

STOP_TIMEOUT_S = 30.0
REMOTE_CHECK_INTERVAL_S = 2.0


class Runtime(Protocol):
    """A controller that a target has started."""

    def check(self) -> None:
        """Raise ShredError if the controller has ended. Cheap enough to call at every step."""

    def stop(self) -> dict[str, Any]:
        """Stop the controller, and return its session's summary, as `run --json` prints it."""


class HilTarget(Protocol):
    """A machine on which a controller can be started, afresh for each episode."""

    broker_url: str  # the address at which the controller reaches the broker
    engine: str  # this and `precision` may be "auto" until the first start
    precision: str

    def start(self, rig_text: str) -> AbstractContextManager[Runtime]:
        """Start a controller with this text as its rig file."""


class LocalTarget:
    """Run the controller on this machine, as a `shred-edge run` process."""

    def __init__(self, bundle: Bundle, broker_url: str, precision: str, engine: str, lockstep: bool) -> None:
        chosen = load_verified_runner(bundle, precision, engine, may_compile=True).engine
        self.broker_url, self.engine, self.precision = broker_url, chosen.name, chosen.precision
        self._command = [sys.executable, "-m", "shred_edge", "run", str(bundle.path.resolve()), "--json"]
        self._command += ["--precision", self.precision, "--engine", self.engine, "--until-eof"]
        if lockstep:
            self._command.append("--lockstep")

    @contextmanager
    def start(self, rig_text: str) -> Iterator[Runtime]:
        with _rig_file(rig_text) as rig, (log := rig.with_name("log")).open("wb") as errors:
            command = [*self._command, "--rig", str(rig)]
            with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, stderr=errors, cwd=rig.parent) as process:
                try:
                    yield _LocalRuntime(process, log)
                finally:
                    process.kill()


@dataclass(frozen=True)
class _LocalRuntime:
    """A controller's process, and the file that takes its standard error."""

    process: subprocess.Popen[bytes]
    log: Path

    def check(self) -> None:
        if self.process.poll() is not None:
            raise self._failure()

    def stop(self) -> dict[str, Any]:
        """Close its standard input, as `communicate` does. On Windows, `terminate` would kill it."""
        try:
            summary: dict[str, Any] = json.loads(self.process.communicate(timeout=STOP_TIMEOUT_S)[0])
        except (subprocess.TimeoutExpired, ValueError) as error:
            raise self._failure() from error
        return summary

    def _failure(self) -> ShredError:
        stderr = self.log.read_text(encoding="utf-8", errors="replace").strip()
        return ShredError(f"The runtime failed, with status {self.process.returncode}. It said:\n{stderr}")


class RemoteTarget:
    """Run the controller on a board, as a temporary release. Use it as a context manager.

    The board's own controller is stopped for the test, and comes back however the test ends. A broker on our
    loopback is reached through the SSH connection. Once started, the target is its own `Runtime`.
    """

    def __init__(
        self, board: Board, bundle: Bundle, broker_url: str, precision: str, engine: str, lockstep: bool
    ) -> None:
        self.broker_url, self.engine, self.precision = broker_url, engine, precision
        broker, tunnel = parse_broker("", broker_url), None
        if broker.host in ("127.0.0.1", "::1", "localhost"):
            tunnel = random.randrange(20000, 32768), broker.port  # below the ports that Linux hands out
            self.broker_url = f"mqtt://127.0.0.1:{tunnel[0]}"
        self._connection = Connection(board, with_packaging=True, tunnel=tunnel)
        self._bundle = bundle
        self._options = ReleaseOptions(precision, engine, temporary=True, lockstep=lockstep)
        self._checked_s = 0.0

    def __enter__(self) -> "RemoteTarget":
        with ExitStack() as stack:
            stack.enter_context(self._connection).request("hil_begin")
            stack.callback(self._end_session)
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
        self._connection.request("hil_start", release=staged["release"])
        yield self

    def check(self) -> None:
        """Ask the board only now and then, since this is called at every step and a round trip is slow."""
        if time.monotonic() - self._checked_s > REMOTE_CHECK_INTERVAL_S:
            self._connection.request("hil_check")
            self._checked_s = time.monotonic()

    def stop(self) -> dict[str, Any]:
        return dict(self._connection.request("hil_stop"))

    def _end_session(self) -> None:
        with suppress(ShredError):  # a board that has lost the connection ends the session by itself
            self._connection.request("hil_end")


@contextmanager
def _rig_file(text: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="shred-hil-") as folder:
        rig = Path(folder, "rig.toml")
        rig.write_text(text, encoding="utf-8")
        yield rig
