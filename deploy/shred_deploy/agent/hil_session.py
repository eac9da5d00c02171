"""Run temporary releases for a hardware-in-the-loop test (`hil --board`).

A session is a probation that no release can pass, so a temporary release never becomes the one that boots.
The board's own controller is restored when the test ends or the SSH connection drops.
"""

from typing import Any

from shred_common.errors import ShredError
from shred_deploy.agent import lock, probation, systemd
from shred_deploy.shared.layout import HEARTBEAT, Store, read_json


def begin(store: Store) -> None:
    """Reserve the board for a test."""
    lock.acquire()
    probation.begin()


def start_release(store: Store, release: str) -> None:
    """Run a staged release as the service, in place of whatever is running."""
    if not probation.is_monitored():
        raise ShredError("The test was ended by `stop` or `rollback`.")
    probation.start_candidate(store.release(release))


def check_release(store: Store) -> None:
    """Raise ShredError, with the service's latest errors, if the release has stopped."""
    if not systemd.is_up():
        raise ShredError(systemd.with_recent_errors("The runtime has stopped."))


def stop_release(store: Store) -> dict[str, Any]:
    """Stop the release, and return its session's summary."""
    check_release(store)
    systemd.systemctl("stop")
    heartbeat = read_json(HEARTBEAT)
    if "summary" not in heartbeat:
        check_release(store)  # it died without writing one, and the journal says why
    return dict(heartbeat["summary"])


def end(store: Store) -> None:
    """Restore the board's own controller."""
    probation.abort()
