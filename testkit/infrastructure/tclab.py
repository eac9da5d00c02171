"""The TCLab heater kit: its own firmware on an emulated Uno, with the heater model on its pins."""

import contextlib
import os
import select
import threading

import numpy as np
import pytest

from shred_sim.plants.heater import ROOM_C, Heater
from testkit.infrastructure.avr import Uno, build_emulator, build_sketch
from testkit.infrastructure.devices import TIMEOUT_S, SerialDevice

THERMOMETER_PINS = (0, 2)
FULL_POWER_DUTY = np.array([200, 100])  # of 255: the firmware's limits for its two heaters


def build_firmware(peers, folder):
    """Return the emulator, and the kit's sketch as an ELF file."""
    sketch = peers / "TCLab-sketch/TCLab-sketch.ino"
    if not sketch.exists():
        pytest.skip(f"needs {sketch}")
    return build_emulator(folder), build_sketch(sketch, folder)[0]


class TCLab(contextlib.ExitStack):
    """The kit, as a context manager, with its serial port at `path`.

    The model takes a step whenever T1 is asked for, so a test need not wait for the heaters in real time.

    Attributes:
        history: The true temperatures at each step.
    """

    def __init__(self, firmware, path):
        super().__init__()
        self.path, self._uno = path, Uno(*firmware, path.with_name("uno-port"))
        self._heater = Heater()
        self._state = self._heater.start(np.array([0, 0.0, ROOM_C]))
        self._lock, self._done, self.history = threading.Lock(), threading.Event(), []

    def __enter__(self):
        self.enter_context(self._uno)
        self.set_temperatures([ROOM_C, ROOM_C])
        board = os.open(self._uno.path, os.O_RDWR | os.O_NOCTTY)
        self.callback(os.close, board)
        host = self.enter_context(SerialDevice(self.path))
        (relay := threading.Thread(target=self._relay, args=[host, board])).start()
        self.callback(relay.join, TIMEOUT_S)
        self.callback(self._done.set)
        return self

    def set_temperatures(self, temperatures):
        """Give each TMP36 its voltage: 500 mV, and 10 mV for each °C."""
        with self._lock:
            for pin, temperature in zip(THERMOMETER_PINS, temperatures, strict=True):
                self._uno.set_input(pin, round(500 + 10 * temperature))

    def power(self):
        """Return each heater's power, in percent, from the duty cycle of its pin."""
        with self._lock:
            return 100 * np.array(self._uno.set_input(1, 0)) / FULL_POWER_DUTY

    def _relay(self, host, board):
        while not self._done.is_set():
            ready, _, _ = select.select([host, board], [], [], 0.1)
            if board in ready:
                host.write(os.read(board, 4096))
            if host in ready:
                if b"T1\n" in (request := host.read()):
                    self._state = self._heater.step(self._state, self.power())
                    self.history.append(self._state.temperatures[2:])
                    self.set_temperatures(self.history[-1])
                os.write(board, request)
