"""Turns signals into requests to stop or to resume. Handlers can be set only from the main thread."""

import signal
from collections.abc import Callable


def on_stop(stop: Callable[[], None]) -> None:
    """Call `stop` on Ctrl-C, on SIGTERM, and on the loss of the terminal."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    # Windows has no SIGHUP, and nohup has it ignored.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    for number in numbers:
        signal.signal(number, lambda *_: stop())


def on_resume(resume: Callable[[], None]) -> None:
    """Call `resume` on SIGUSR1, where the system has that signal."""
    if hasattr(signal, "SIGUSR1"):
        signal.signal(signal.SIGUSR1, lambda *_: resume())
