"""A simulated one-way serial cable between two pseudo-terminals."""

import contextlib
import select
import threading

from testkit.infrastructure.devices import TIMEOUT_S, SerialDevice


@contextlib.contextmanager
def cable(folder):
    """Yield the paths of two ports. What is written to the first can be read from the second."""
    done = threading.Event()

    def carry():
        while not done.is_set():
            if select.select([near], [], [], 0.1)[0]:
                far.write(near.read())

    with SerialDevice(folder / "near") as near, SerialDevice(folder / "far") as far:
        (thread := threading.Thread(target=carry, daemon=True)).start()
        try:
            yield near.path, far.path
        finally:
            done.set()
            thread.join(TIMEOUT_S)
