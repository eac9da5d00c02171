"""A board lent to a simulator. It is a trial that is never passed, and that ends when the desktop goes."""

from typing import Any

from shred_common.errors import ShredError
from shred_deploy.agent import probation, systemd
from shred_deploy.agent.lock import GUARDIAN, reserve
from shred_deploy.shared.layout import HEARTBEAT, Store, read_json


def lend(store: Store) -> None:
    reserve()
    probation.begin()


def start_guest(store: Store, release: str) -> None:
    if not systemd.is_up(GUARDIAN):
        raise ShredError("The test was ended by `stop` or `rollback`.")
    probation.start(store.release(release))


def check_guest(store: Store) -> None:
    if not systemd.is_up():
        raise ShredError("\n  ".join(["The runtime has stopped.", *probation.last_words()]))


def stop_guest(store: Store) -> dict[str, Any]:
    """What it says of its run."""
    check_guest(store)
    systemd.tell("stop")
    if "summary" not in (pulse := read_json(HEARTBEAT)):
        check_guest(store)
    return dict(pulse["summary"])


def give_back(store: Store) -> None:
    probation.abandon()
