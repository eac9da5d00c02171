"""Send requests to a board's agent, through the system's OpenSSH client.

A connection is one login, however many requests it carries. The board's shell sees one fixed command line.
Everything else, users' text included, goes over standard input as data, so nothing needs quoting.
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

REMOTE_COMMAND = (
    """python3 -I -c 'import json; exec(json.loads(open(0, "rb", 0, closefd=False).readline()))'"""
)
# ssh puts the host and the config's path into a ProxyCommand, which a shell then reads.
PLAIN_HOST = re.compile(r"(ssh://)?(\w[\w.@+-]*@)?[\w:][\w.:%+-]*", re.ASCII)
PLAIN_PATH = re.compile(r"[\w./+-]+", re.ASCII)
SSH_OPTIONS = ["RemoteCommand=none", "ConnectTimeout=20", "ServerAliveInterval=10", "ServerAliveCountMax=6"]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Board:
    """How to reach a board. Creating one checks the settings, and connects to nothing."""

    host: str  # [USER@]HOST, or an alias from ssh's config
    ssh_config: Path | None = None
    python: str = ""  # the path of an interpreter on the board. Empty: python3

    def __post_init__(self) -> None:
        if not PLAIN_HOST.fullmatch(self.host):
            raise InputError(
                f"{self.host!r} is not a host. Write [USER@]HOST, or an alias from ssh's config."
            )
        if self.ssh_config and not (self.ssh_config.is_file() or self.ssh_config.is_char_device()):
            raise InputError(f"{self.ssh_config}: there is no such file. Check --ssh-config.")

    def request(self, name: str, /, **arguments: Any) -> Any:
        """Connect, make one request and return its result. Every request but `status` needs root."""
        with Connection(self, root=name != "status") as connection:
            return connection.request(name, **arguments)


class Connection:
    """A context manager that logs in to a board and starts the agent there.

    Args:
        board: The board.
        root: Run the agent as root, through sudo. If sudo wants a password, the user is prompted.
        with_packaging: Send the `packaging` library too, which the requests of a flash need.
        tunnel: A port on the board's loopback, and the port on ours to forward it to.
    """

    def __init__(
        self,
        board: Board,
        root: bool = True,
        with_packaging: bool = False,
        tunnel: tuple[int, int] | None = None,
    ) -> None:
        self.board = board
        self._root, self._with_packaging, self._tunnel = root, with_packaging, tunnel

    def __enter__(self) -> "Connection":
        code = agent_archive(self._with_packaging)
        with contextlib.ExitStack() as stack:
            self._open(Path(stack.enter_context(tempfile.TemporaryDirectory())), stack)
            self._start_agent(code)
            closing = threading.Event()
            stack.callback(closing.set)
            threading.Thread(target=self._keep_alive, args=[closing], daemon=True).start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def request(self, name: str, /, file: IO[bytes] | None = None, size: int = 0, **arguments: Any) -> Any:
        """Make a request, and return its result. Meanwhile the agent's log is passed on to ours.

        Args:
            name: One of the requests in `shred_deploy.agent.server`.
            file: With a `size`, a file to upload. Without, the file that takes a download.
            size: The number of bytes to upload.
            arguments: The request's own arguments, as JSON data.

        Raises:
            ShredError: The request failed or the connection was lost. No further request can be made.
        """
        with contextlib.suppress(EOFError):  # read on: the board may have said why it hung up
            self._channel.send({"request": name, **arguments}, file if size else None, size)
        while "result" not in (message := self._receive(file)):
            if "log" in message:
                log.log(message["level"], "%s", message["log"])
        return message["result"]

    def _open(self, scratch: Path, stack: contextlib.ExitStack) -> None:
        """Start ssh, and leave it to `stack` to end it."""
        if not (ssh := shutil.which("ssh")):
            raise ShredError("There is no ssh on this machine. Install OpenSSH's client.")
        options = [f"-o{setting}" for setting in SSH_OPTIONS]
        if config := self.board.ssh_config:
            if not PLAIN_PATH.fullmatch(str(config)):
                config = shutil.copyfile(config, scratch / "config")
            options += ["-F", str(config)]
        if self._tunnel:
            # The user's config may clear every forwarding, or share a connection that would outlive ours.
            options += ["-oClearAllForwardings=no", "-oControlPath=none", "-oExitOnForwardFailure=yes"]
            options += ["-R", "127.0.0.1:{}:localhost:{}".format(*self._tunnel)]
        self._stderr_path = scratch / "stderr"
        with self._stderr_path.open("wb") as stderr:
            command = [ssh, "-T", *options, "--", self.board.host, REMOTE_COMMAND]
            self.process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=stderr
            )
        assert self.process.stdin
        assert self.process.stdout
        stack.callback(self.process.stdout.close)
        stack.callback(self._hang_up)
        self._channel = Channel(self.process.stdout, self.process.stdin)

    def _start_agent(self, code: bytes) -> None:
        """Send the bootstrap's source, then sudo's password whenever it is asked for, then the agent."""
        source = Path(bootstrap.__file__).read_text(encoding="utf-8")
        source += f"\nstart_agent({self.board.python!r}, {self._root})"
        self._write(json.dumps(source).encode() + b"\n")
        password = None
        while "ready" not in self._receive():
            password = password or self._prompt_for_password()
            self._write(password)
        self._write(b"%d\n%b" % (len(code), code))

    def _prompt_for_password(self) -> bytes:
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
            raise self._connection_error() from None
        if "error" in message:
            error_type = InputError if message["status"] == InputError.exit_status else ShredError
            raise error_type(f"{self.board.host}: {message['error']}")
        return message

    def _keep_alive(self, closing: threading.Event) -> None:
        """Ping the agent, which would otherwise give up on a desktop that is busy, as in gathering wheels."""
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

    def _connection_error(self) -> ShredError:
        """Hang up, and describe the failure, with the end of what ssh printed."""
        self._hang_up()
        host = self.board.host
        stderr = self._stderr_path.read_text(errors="replace").strip().splitlines()[-12:]
        fix = (
            "Install python3 there." if self.process.returncode == 127 else f"Check that `ssh {host}` works."
        )
        return ShredError("\n  ".join([f"{host}: the connection failed or was lost. {fix}", *stderr]))
