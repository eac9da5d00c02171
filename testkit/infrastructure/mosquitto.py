"""Run a real Mosquitto broker on a free loopback port."""

import getpass
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from testkit import requirements


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Mosquitto:
    """A running broker, as a context manager.

    Args:
        settings: More lines for mosquitto.conf.
        users: Passwords by username.
        anonymous: Whether to accept clients with no login. By default, only if there are no users.
    """

    def __init__(self, *settings, users=None, anonymous=None):
        self._program = requirements.tool("mosquitto", "mosquitto")
        self._settings = list(settings)
        self._users = users or {}
        self._anonymous = not users if anonymous is None else anonymous
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.process = None

    def __enter__(self):
        self._folder = tempfile.TemporaryDirectory()
        folder = Path(self._folder.name)
        lines = [
            f"user {getpass.getuser()}",  # as root it would otherwise become a user who cannot read our files
            "set_tcp_nodelay true",
            "max_queued_messages 0",
            f"listener {self.port} 127.0.0.1",
            f"allow_anonymous {str(self._anonymous).lower()}",
            *self._settings,
        ]
        if self._users:
            passwords = folder / "passwords"
            passwords.write_text("".join(f"{name}:{word}\n" for name, word in self._users.items()))
            passwords.chmod(0o600)
            subprocess.run([requirements.tool("mosquitto_passwd", "mosquitto"), "-U", passwords], check=True)
            lines.append(f"password_file {passwords}")
        self._configuration, self._log = folder / "mosquitto.conf", folder / "log"
        self._configuration.write_text("\n".join(lines) + "\n")
        self.start()
        return self

    def __exit__(self, *exception):
        self.stop()
        self._folder.cleanup()

    def start(self):
        """Start the broker and wait until it accepts connections. After `stop`, it reuses its port."""
        with self._log.open("a") as log:
            self.process = subprocess.Popen(
                [self._program, "-c", self._configuration], stdout=log, stderr=log
            )
        deadline = time.monotonic() + 30
        while self.process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.005)
        self.stop()
        raise RuntimeError(f"Mosquitto did not start:\n{self._log.read_text()}")

    def stop(self):
        self.process.kill()
        self.process.wait()
