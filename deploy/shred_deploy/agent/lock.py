"""One change to a board at a time. The kernel frees the lock however its holder ends."""

import fcntl
import functools
import os

from shred_common.errors import ShredError
from shred_deploy.agent import systemd

LOCK = "/run/shred-edge.lock"
GUARDIAN = "shred-edge-trial.service"


@functools.cache
def reserve() -> None:
    """For as long as this process lives."""
    systemd.require()
    try:
        fcntl.flock(os.open(LOCK, os.O_CREAT | os.O_RDWR, 0o600), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise ShredError("Another flash, rollback or test is under way. Try again when it ends.") from None
    if systemd.is_up(GUARDIAN):
        raise ShredError("Another flash is still on probation. Wait for it, or end it with `rollback`.")


def await_unlock() -> None:
    fcntl.flock(descriptor := os.open(LOCK, os.O_RDWR), fcntl.LOCK_EX)
    os.close(descriptor)
