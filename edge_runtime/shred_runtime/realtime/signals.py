"""Signals as requests. Handlers can be set only from the main thread."""

import signal
from collections.abc import Callable


def on_stop(stop: Callable[[], None]) -> None:
    """On Ctrl-C, SIGTERM, and the loss of the terminal."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    # Windows has no SIGHUP, and nohup has it ignored.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    for number in numbers:
        signal.signal(number, lambda *_: stop())


def on_resume(resume: Callable[[], None]) -> None:
    if hasattr(signal, "SIGUSR1"):
        signal.signal(signal.SIGUSR1, lambda *_: resume())
