"""The observer interface, what an observer is told of a tick, and the order of its lifecycle."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import NamedTuple, Protocol

from shred_common.arrays import Float32
from shred_runtime.control.supervisor import Tick


class TickReport(NamedTuple):
    """A finished tick. Observers share it, and must not modify its arrays."""

    step: int  # how many ticks came before
    tick: Tick
    latent: Float32 | None = None  # (1, hidden), for `PolicyRunner.estimate`. None while not in control
    taken_s: float = math.nan  # when the reading was taken from the links, on the monotonic clock
    sent_s: float = math.nan  # when the command had been handed to them


class Observer(Protocol):
    """Follows a run. Derive from this class, implement `on_tick`, and append it to `Session.observers`.

    The methods are called from the loop's thread, in the order below, and the other four do nothing by
    default. `close` is called if `open` returned, and `stop` if `start` did, however the run ends. An
    exception from `on_tick` ends the run, and the actuators are sent their safe values. A constructor may
    check settings, but should open nothing.
    """

    def open(self) -> None:
        """Acquire what must be ready before the rig's links open, and a device can begin to send."""
        return

    def start(self) -> None:
        """Begin what should happen only once the links have opened, such as replacing a file."""
        return

    def on_tick(self, report: TickReport) -> None:
        """Take note of a tick. The next one waits for this, so leave slow work to a `BackgroundWorker`."""

    def stop(self) -> None:
        """Undo `start`. The last tick is over, and the safe values have been sent."""
        return

    def close(self) -> None:
        """Undo `open`. The links have closed, so waiting here cannot delay the safe values."""
        return


@contextmanager
def observing(
    observers: Sequence[Observer], rig: AbstractContextManager[object] | None = None
) -> Iterator[None]:
    """Take observers through their lifecycle, opening and closing the rig at its place in that order."""
    with ExitStack() as stack:
        for observer in observers:
            observer.open()
            stack.callback(observer.close)
        if rig is not None:
            stack.enter_context(rig)
        for observer in observers:
            observer.start()
            stack.callback(observer.stop)
        yield
