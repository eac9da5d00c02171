"""The first code that a board runs: find a recent enough Python, become root, and start the agent.

The desktop sends this file's source over SSH, and the login user's `python3` executes it. So it may import
only the standard library, and must run on Python 3.6, if only to say that 3.6 is too old.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

MIN_PYTHON = [3, 10]
CURRENT_RELEASE_INFO = Path("/opt/shred-edge/current/release.json")
# The agent's code comes as a zip archive, and is kept in memory so that a full disk is no obstacle.
AGENT_LOADER = """
import sys, tempfile
print('@shred-edge {"ready": true}', flush=True)
code = tempfile.TemporaryFile(dir="/dev/shm")
code.write(sys.stdin.buffer.read(int(sys.stdin.buffer.readline())))
code.flush()
sys.path.insert(0, "/proc/self/fd/%d" % code.fileno())
from shred_deploy.agent.server import serve
serve()
"""


def start_agent(python: str, root: bool) -> None:
    """Replace this process with the agent. `python` is the path given with --python, or ""."""
    command = [_interpreter(python), "-I", "-B", "-c", AGENT_LOADER]
    if root and os.geteuid() != 0:
        command = [*_sudo(), *command]
    os.execvp(command[0], command)


def too_old(version: str, then: str = "name it with --python PATH") -> str:
    """The message for a Python that is too old. `then` says what to do with a newer one."""
    return (
        f"Python {version} is too old: shred-edge needs 3.10 or newer. Upgrade the system (JetPack 6, "
        "Raspberry Pi OS Bookworm), or install a newer Python where every user can read it, and "
        f"{then}. Nothing was changed."
    )


def _interpreter(requested: str) -> str:
    """The Python that was requested, else this one, or if this one is too old the current release's."""
    if not requested and list(sys.version_info[:2]) < MIN_PYTHON and CURRENT_RELEASE_INFO.exists():
        requested = json.loads(CURRENT_RELEASE_INFO.read_text())["python"]
    python = requested or sys.executable
    try:
        query = [python, "-c", "import sys; print('%d.%d' % sys.version_info[:2])"]
        version = subprocess.check_output(query, stdin=subprocess.DEVNULL).decode().strip()
        old = list(map(int, version.split("."))) < MIN_PYTHON
    except (OSError, ValueError, subprocess.CalledProcessError):
        _refuse(f"{python} is not a Python that runs here. Give --python its full path on the board.", 2)
    if old:
        _refuse(too_old(version), 1)
    return python


def _sudo() -> "list[str]":
    """The prefix that makes a command run as root. The desktop is asked for a password if need be."""
    try:
        if _succeeds(["sudo", "-k", "-n", "true"], b""):
            return ["sudo", "-n", "--"]
    except OSError:
        _refuse("There is no sudo. Install it, or log in as root.", 1)
    sudo_with_password = ["sudo", "-k", "-S", "-p", ""]
    _send({"ask": "password"})
    with open(0, "rb", buffering=0, closefd=False) as desktop:
        if not _succeeds([*sudo_with_password, "true"], desktop.readline()):
            _refuse("sudo refused: the password is wrong, or this user may not use sudo.", 1)
    _send({"ask": "password"})  # again, for sudo itself to read
    return [*sudo_with_password, "--"]


def _succeeds(command: "list[str]", stdin: bytes) -> bool:
    quiet = subprocess.DEVNULL
    return subprocess.run(command, input=stdin, stdout=quiet, stderr=quiet, check=False).returncode == 0


def _refuse(message: str, status: int) -> None:
    _send({"error": message, "status": status})
    sys.exit(status)


def _send(message: object) -> None:
    print("@shred-edge " + json.dumps(message), flush=True)
