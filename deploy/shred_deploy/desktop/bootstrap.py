"""The first code that a board runs, as the login user. It runs on Python 3.6, to say that 3.6 is too old.

It finds a Python that will do, becomes root if asked to, and hands the connection on to the agent.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

OLDEST = [3, 10]
CURRENT = Path("/opt/shred-edge/current/release.json")
# The agent's code comes as a zip archive, and is kept in memory so that a full disk is no obstacle.
AGENT = """
import sys, tempfile
print('@shred-edge {"ready": true}', flush=True)
code = tempfile.TemporaryFile(dir="/dev/shm")
code.write(sys.stdin.buffer.read(int(sys.stdin.buffer.readline())))
code.flush()
sys.path.insert(0, "/proc/self/fd/%d" % code.fileno())
from shred_deploy.agent.server import serve
serve()
"""


def enter(python: str, root: bool) -> None:
    command = [_interpreter(python), "-I", "-B", "-c", AGENT]
    if root and os.geteuid() != 0:
        command = [*_sudo(), *command]
    os.execvp(command[0], command)


def too_old(version: str, then: str = "name it with --python PATH") -> str:
    return (
        f"Python {version} is too old: shred-edge needs 3.10 or newer. Upgrade the system (JetPack 6, "
        "Raspberry Pi OS Bookworm), or install a newer Python where every user can read it, and "
        f"{then}. Nothing was changed."
    )


def _interpreter(asked: str) -> str:
    if not asked and list(sys.version_info[:2]) < OLDEST and CURRENT.exists():
        asked = json.loads(CURRENT.read_text())["python"]
    python = asked or sys.executable
    try:
        asking = [python, "-c", "import sys; print('%d.%d' % sys.version_info[:2])"]
        version = subprocess.check_output(asking, stdin=subprocess.DEVNULL).decode().strip()
        old = list(map(int, version.split("."))) < OLDEST
    except (OSError, ValueError, subprocess.CalledProcessError):
        _refuse(f"{python} is not a Python that runs here. Give --python its full path on the board.", 2)
    if old:
        _refuse(too_old(version), 1)
    return python


def _sudo() -> "list[str]":
    """The words that make a command run as root."""
    try:
        if _succeeds(["sudo", "-k", "-n", "true"], b""):
            return ["sudo", "-n", "--"]
    except OSError:
        _refuse("There is no sudo. Install it, or log in as root.", 1)
    asking = ["sudo", "-k", "-S", "-p", ""]
    _say({"ask": "password"})
    with open(0, "rb", buffering=0, closefd=False) as desktop:
        if not _succeeds([*asking, "true"], desktop.readline()):
            _refuse("sudo refused: the password is wrong, or this user may not use sudo.", 1)
    _say({"ask": "password"})  # again, for sudo itself to read
    return [*asking, "--"]


def _succeeds(command: "list[str]", given: bytes) -> bool:
    quiet = subprocess.DEVNULL
    return subprocess.run(command, input=given, stdout=quiet, stderr=quiet, check=False).returncode == 0


def _refuse(message: str, status: int) -> None:
    _say({"error": message, "status": status})
    sys.exit(status)


def _say(message: object) -> None:
    print("@shred-edge " + json.dumps(message), flush=True)
