"""A connection to a board through the system's OpenSSH: one login, however much is asked.

The board's shell sees one fixed line. All else, users' text included, goes over standard input as data.
"""

import contextlib
import getpass
import json
import logging
import re
import shutil
import subprocess
import tempfile
import threading
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from shred_common.errors import InputError, ShredError
from shred_deploy.desktop import bootstrap
from shred_deploy.desktop.pack_code import agent_archive
from shred_deploy.shared.rpc import TIMEOUT_S, Channel

REMOTE = """python3 -I -c 'import json; exec(json.loads(open(0, "rb", 0, closefd=False).readline()))'"""
# ssh puts both of these into a ProxyCommand, which a shell then reads.
PLAIN_HOST = re.compile(r"(ssh://)?(\w[\w.@+-]*@)?[\w:][\w.:%+-]*", re.ASCII)
PLAIN_PATH = re.compile(r"[\w./+-]+", re.ASCII)
SETTINGS = ["RemoteCommand=none", "ConnectTimeout=20", "ServerAliveInterval=10", "ServerAliveCountMax=6"]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Board:
    host: str
    ssh_config: Path | None = None
    python: str = ""  # its path on the board. Empty: python3

    def __post_init__(self) -> None:
        if not PLAIN_HOST.fullmatch(self.host):
            raise InputError(
                f"{self.host!r} is not a host. Write [USER@]HOST, or an alias from ssh's config."
            )
        if self.ssh_config and not (self.ssh_config.is_file() or self.ssh_config.is_char_device()):
            raise InputError(f"{self.ssh_config}: there is no such file. Check --ssh-config.")

    def ask(self, request: str, **arguments: Any) -> Any:
        with Connection(self, root=request != "status") as connection:
            return connection.ask(request, **arguments)


class Connection:
    """A context manager. `tunnel`: a port on the board's loopback, and the one on ours that it leads to."""

    def __init__(
        self, board: Board, root: bool = True, wheels: bool = False, tunnel: tuple[int, int] | None = None
    ) -> None:
        self.board, self._root, self._wheels, self._tunnel = board, root, wheels, tunnel

    def __enter__(self) -> "Connection":
        code = agent_archive(self._wheels)
        with contextlib.ExitStack() as stack:
            self._open(Path(stack.enter_context(tempfile.TemporaryDirectory())), stack)
            self._log_in(code)
            stack.callback((closing := threading.Event()).set)
            threading.Thread(target=self._keep_alive, args=[closing], daemon=True).start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def ask(self, request: str, /, file: IO[bytes] | None = None, size: int = 0, **arguments: Any) -> Any:
        """With a `size`, `file` goes with the request. Without, it takes the bytes of the answer."""
        with contextlib.suppress(EOFError):  # the board may have said why
            self._channel.send({"request": request, **arguments}, file if size else None, size)
        while "result" not in (message := self._receive(file)):
            if "log" in message:
                log.log(message["level"], "%s", message["log"])
        return message["result"]

    def _open(self, scratch: Path, stack: contextlib.ExitStack) -> None:
        if not (ssh := shutil.which("ssh")):
            raise ShredError("There is no ssh on this machine. Install OpenSSH's client.")
        options = [f"-o{setting}" for setting in SETTINGS]
        if config := self.board.ssh_config:
            plain = (
                config if PLAIN_PATH.fullmatch(str(config)) else shutil.copyfile(config, scratch / "config")
            )
            options += ["-F", str(plain)]
        if self._tunnel:
            # The user's config may clear every forwarding, or share a connection that would outlive ours.
            options += ["-oClearAllForwardings=no", "-oControlPath=none", "-oExitOnForwardFailure=yes"]
            options += ["-R", "127.0.0.1:{}:localhost:{}".format(*self._tunnel)]
        self._said = scratch / "stderr"
        with self._said.open("wb") as said:
            command = [ssh, "-T", *options, "--", self.board.host, REMOTE]
            self.process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=said
            )
        assert self.process.stdin
        assert self.process.stdout
        stack.callback(self.process.stdout.close)
        stack.callback(self._hang_up)
        self._channel = Channel(self.process.stdout, self.process.stdin)

    def _log_in(self, code: bytes) -> None:
        source = Path(bootstrap.__file__).read_text(encoding="utf-8")
        self._write(json.dumps(f"{source}\nenter({self.board.python!r}, {self._root})").encode() + b"\n")
        password = None
        while "ready" not in self._receive():
            self._write(password := password or self._password())
        self._write(b"%d\n%b" % (len(code), code))

    def _password(self) -> bytes:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", getpass.GetPassWarning)  # with no terminal, it reads a line
                return getpass.getpass(f"Password for sudo on {self.board.host}: ").encode() + b"\n"
        except (EOFError, OSError):
            raise ShredError(
                f"{self.board.host}: sudo wants a password. Use a terminal, or give it on standard input."
            ) from None

    def _write(self, data: bytes) -> None:
        with contextlib.suppress(EOFError):  # the next `_receive` says why
            self._channel.write(data)

    def _receive(self, file: IO[bytes] | None = None) -> dict[str, Any]:
        try:
            message = self._channel.receive()
            if file and "bytes" in message:
                self._channel.receive_file(file, message["bytes"])
        except EOFError:
            raise self._lost() from None
        if "error" in message:
            kind = InputError if message["status"] == InputError.exit_status else ShredError
            raise kind(f"{self.board.host}: {message['error']}")
        return message

    def _keep_alive(self, closing: threading.Event) -> None:
        with contextlib.suppress(EOFError, ValueError):
            while not closing.wait(TIMEOUT_S / 6):
                self._channel.ping()

    def _hang_up(self) -> None:
        assert self.process.stdin
        with contextlib.suppress(OSError):
            self.process.stdin.close()
        try:
            self.process.wait(5)  # for the agent to end, and so free its lock
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()

    def _lost(self) -> ShredError:
        self._hang_up()
        host, said = self.board.host, self._said.read_text(errors="replace").strip().splitlines()[-12:]
        fix = (
            "Install python3 there." if self.process.returncode == 127 else f"Check that `ssh {host}` works."
        )
        return ShredError("\n  ".join([f"{host}: the connection failed or was lost. {fix}", *said]))
