"""The lock that allows one change to a board at a time. The kernel frees it however its holder ends."""

import fcntl
import functools
import os

from shred_common.errors import ShredError
from shred_deploy.agent import systemd

LOCK_FILE = "/run/shred-edge.lock"


@functools.cache
def acquire() -> None:
    """Take the lock for as long as this process lives. Later calls do nothing.

    Raises:
        ShredError: Another agent has the lock, or has left a probation running.
    """
    systemd.require()
    try:
        fcntl.flock(os.open(LOCK_FILE, os.O_CREAT | os.O_RDWR, 0o600), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise ShredError("Another flash, rollback or test is under way. Try again when it ends.") from None
    if systemd.is_up(systemd.PROBATION_MONITOR):
        raise ShredError("Another flash is still on probation. Wait for it, or end it with `rollback`.")


def wait_until_free() -> None:
    """Block until the agent that holds the lock has ended."""
    descriptor = os.open(LOCK_FILE, os.O_RDWR)
    fcntl.flock(descriptor, fcntl.LOCK_EX)
    os.close(descriptor)
