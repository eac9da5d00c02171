"""Turns signals into requests to stop, suspend or resume. Handlers can be set only from the main thread."""

import signal
from collections.abc import Callable

# By name, since each system has only some of them.
STOP_REQUESTS = ("SIGINT", "SIGTERM", "SIGQUIT", "SIGBREAK")
# These too would end the process at once. They are left alone if ignored, as under nohup, or handled.
OTHER_ENDINGS = ("SIGHUP", "SIGUSR2", "SIGALRM", "SIGVTALRM", "SIGPROF", "SIGXCPU", "SIGPWR", "SIGABRT")


def on_stop(stop: Callable[[], None]) -> None:
    """Call `stop` on Ctrl-C, Ctrl-\\, SIGTERM, the loss of the terminal, and other fatal signals."""
    unclaimed = [number for number in _known(*OTHER_ENDINGS) if signal.getsignal(number) == signal.SIG_DFL]
    for number in [*_known(*STOP_REQUESTS), *unclaimed]:
        signal.signal(number, lambda *_: stop())


def on_suspend(suspend: Callable[[], None]) -> None:
    """Call `suspend` where the terminal would have suspended the process, as on Ctrl-Z."""
    for number in _known("SIGTSTP", "SIGTTIN"):
        signal.signal(number, lambda *_: suspend())
    for number in _known("SIGTTOU"):  # or, after `stty tostop`, a log message would suspend a background job
        signal.signal(number, signal.SIG_IGN)


def suspend_process() -> None:
    """Suspend this process, and return once it has been continued, as by `fg`."""
    for number in _known("SIGSTOP"):
        signal.raise_signal(number)


def on_resume(resume: Callable[[], None]) -> None:
    """Call `resume` on SIGUSR1, where the system has that signal."""
    for number in _known("SIGUSR1"):
        signal.signal(number, lambda *_: resume())


def _known(*names: str) -> list[signal.Signals]:
    return [getattr(signal, name) for name in names if hasattr(signal, name)]
