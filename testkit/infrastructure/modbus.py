"""A Modbus device built on libmodbus, on loopback or on a pseudo-terminal."""

import contextlib
import functools
import queue
import subprocess
import threading
from pathlib import Path
from typing import NamedTuple

import pytest

from testkit import requirements
from testkit.infrastructure.devices import TIMEOUT_S, Pluggable, SerialDevice
from testkit.infrastructure.mosquitto import free_port
from testkit.scratch import lasting_folder


@functools.cache
def server_program():
    pytest.importorskip("pymodbus", reason='needs pymodbus: pip install ".[modbus]"')
    if not Path("/usr/include/modbus/modbus.h").exists():
        pytest.skip("needs libmodbus: apt install libmodbus-dev")
    source, program = Path(__file__).with_name("modbus_server.c"), lasting_folder() / "modbus_server"
    subprocess.run([requirements.tool("gcc", "gcc"), source, "-lmodbus", "-o", program], check=True)
    return program


class Request(NamedTuple):
    """One request that the device has answered. `words` are the registers after a write."""

    unit_id: int
    function: int
    first: int
    count: int
    words: tuple[int, ...] = ()


class ModbusDevice(Pluggable):
    """The device, as a context manager: RTU with unit id 1 at the port `path`, or without one TCP.

    `link` is its table for a rig file.
    """

    def __init__(self, path=None):
        self._program, self._path, self.port = server_program(), path, free_port()
        self.link = {"modbus": str(path or f"tcp://127.0.0.1:{self.port}")}
        self.requests, self._done = queue.SimpleQueue(), queue.SimpleQueue()
        self._stack = contextlib.ExitStack()

    def plug(self):
        """Switch it on, with every register 0."""
        stack, fds = self._stack, []
        if self._path:
            fds.append(stack.enter_context(SerialDevice(self._path)).fileno())
        command = map(str, [self._program, *(["rtu", *fds, 1] if fds else ["tcp", self.port])])
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0, "pass_fds": fds}
        self.process = stack.enter_context(subprocess.Popen(list(command), **pipes))
        (watcher := threading.Thread(target=self._watch, args=[self.process.stdout])).start()
        stack.callback(watcher.join)
        stack.callback(self.process.kill)
        self._obey("lose", 0)  # which shows that it listens

    def unplug(self):
        self._stack.close()

    def set(self, first, *words, table="holding"):
        for number, word in enumerate(words, first):
            self._obey(table, number, word)

    def delay_next_reply(self, duration_s):
        self._obey("late", round(1000 * duration_s))

    def ignore(self, count):
        self._obey("lose", count)

    def next_request(self):
        return self.requests.get(timeout=TIMEOUT_S)

    def next_write(self):
        while not (request := self.next_request()).words:
            pass
        return request

    def _obey(self, what, first, second=0):
        self.process.stdin.write(f"{what} {first} {second}\n".encode())
        self._done.get(timeout=TIMEOUT_S)

    def _watch(self, output):
        with open(output.fileno(), "rb", closefd=False) as lines:
            for line in lines:
                if line == b"done\n":
                    self._done.put(None)
                else:
                    numbers = list(map(int, line.split()))
                    self.requests.put(Request(*numbers[:4], tuple(numbers[4:])))
