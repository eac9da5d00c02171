"""An operator's requests to a running controller, and the local socket on which they are made.

A request is a few words: "handover", "handover SECONDS", "handback", "resume" or "status". The same words go
over the socket, over MQTT and into a record. A board's agent uses this module, so it needs nothing installed.
"""

import hashlib
import json
import math
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

from shred_common.errors import InputError, ShredError

MAX_REQUEST_BYTES = 64
VERBS = ("handover", "handback", "resume", "status")


def handover_request(for_s: float | None) -> str:
    return "handover" if for_s is None else f"handover {float(for_s)!r}"


def parse_request(text: str) -> tuple[str, float]:
    """Return the verb, and the time limit in seconds, which is infinite unless one is given.

    Raises:
        InputError: The text is not a request.
    """
    verb, *rest = text.split() or [""]
    if verb in VERBS and not rest:
        return verb, math.inf
    try:
        if verb == "handover" and len(rest) == 1 and 0 < float(rest[0]) < math.inf:
            return verb, float(rest[0])
    except ValueError:
        pass
    raise InputError(
        f"{text[:MAX_REQUEST_BYTES]!r} is not a request. Write handover [SECONDS], handback or resume."
    )


def local_address(rig: Path) -> str:
    """Where this user's run of a rig file listens: a Unix socket, or on Windows a named pipe.

    Raises:
        ShredError: The socket's folder cannot be made private.
    """
    name = hashlib.sha256(os.fsencode(os.path.normcase(rig.resolve()))).hexdigest()[:16]
    if sys.platform == "win32":
        return rf"\\.\pipe\shred-edge-{name}"
    folder = Path(tempfile.gettempdir(), f"shred-edge-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    if (found := folder.lstat()).st_uid != os.getuid() or found.st_mode & 0o077:
        raise ShredError(f"{folder}: is open to other users, who could then hand the rig over. Remove it.")
    return str(folder / name)


def ask(address: str, request: str) -> dict[str, Any] | None:
    """Make a request, and return the controller's status after it, or None if no controller listens there.

    The status has one more key, `refusal`, which is "" if the request was obeyed.

    Raises:
        ShredError: The controller ended, or did not answer.
    """
    from multiprocessing.connection import Client  # slow to import, and a run seldom needs it

    try:
        connection = Client(address)
    except (FileNotFoundError, ConnectionRefusedError):
        return None
    try:
        with connection:
            connection.send_bytes(request.encode())
            # It first says how long it will wait for a tick. A frozen controller says nothing.
            if connection.poll(5):
                patience_s = float(connection.recv_bytes())
                connection.send_bytes(b"go")
                if connection.poll(patience_s + 5):
                    return dict(json.loads(connection.recv_bytes()))
    except (EOFError, OSError):
        pass
    raise ShredError("The controller did not answer. It may be frozen, or have just ended. Check the rig.")
