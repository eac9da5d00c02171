"""The far ends of serial and MQTT links in simulated time, so that the real links can meet scripted faults.

Everything from `Rig` down to the link classes and paho is real. Only ports, sockets and the clock are not.
"""

import contextlib
import heapq
import itertools
import math
import queue
import select
import socket
import struct
from collections import deque
from functools import partial
from types import SimpleNamespace

from shred_bridge.codecs import frames
from shred_bridge.codecs.frames import Frame, Kind
from shred_bridge.links.base import LinkDown
from shred_bridge.readings.buffer import LatestValueBuffer
from testkit.infrastructure.devices import TIMEOUT_S

STEP_S = 0.0025
RETRY_S = 0.05
BUFFERED, PER_STEP = 16, 8  # messages that wait on our side during a freeze, and that follow at each step


class Wires:
    """The clock, and the far end of each link by name. Time passes whenever the links wait in `select`."""

    def __init__(self, patch, **ends):
        self.now_s, self.ends = 0.0, ends
        self._events, self._order = [], itertools.count()
        for end in ends.values():
            end.wires = self
        patch.setattr("shred_common.clock.monotonic", self.clock)
        patch.setattr("shred_bridge.rig.LatestValueBuffer", partial(LatestValueBuffer, clock=self.clock))
        patch.setattr("shred_bridge.links.manager.select", SimpleNamespace(select=self._select))
        patch.setattr("shred_bridge.links.manager.RETRY_S", 0)  # `FarEnd.dial` does the waiting
        patch.setattr("shred_bridge.links.manager.BACKGROUND_POLL_S", 1e6)
        patch.setattr(
            "shred_bridge.links.serial.port.open_port", lambda link: (ends[link.name].dial(), False)
        )
        patch.setattr("shred_bridge.links.mqtt.acl.denied_topics", lambda *_: [])
        patch.setattr(socket, "create_connection", lambda address, **_: ends[address[0]].dial().socket)

    def clock(self):
        return self.now_s

    def at(self, time_s, action):
        heapq.heappush(self._events, (time_s, next(self._order), action))

    def freeze(self, duration_s):
        """Let time pass for the devices alone."""
        end_s = self.now_s + duration_s
        while self.now_s < end_s:
            self._advance(STEP_S, frozen=True)

    def close(self):
        for end in self.ends.values():
            end.grants.put(False)
            end.hang_up()

    def _advance(self, duration_s, frozen=False):
        self.now_s += duration_s
        while self._events and self._events[0][0] <= self.now_s:
            heapq.heappop(self._events)[-1]()
        for end in self.ends.values():
            end.work()
            end.transmit(frozen)

    def _select(self, readers, writers, _, timeout_s):
        wake_up, *links = readers
        end_s = self.now_s + timeout_s
        while True:
            if any(ready := select.select(readers, writers, [], 0)):
                return ready
            for name, end in self.ends.items():
                if self.now_s >= end.retry_s and name not in [link.name for link in links]:
                    end.retry_s = self.now_s + RETRY_S
                    end.grants.put(end.plugged)
                    return select.select([wake_up], [], [], TIMEOUT_S)  # until its thread has tried
            if self.now_s >= end_s:
                self.now_s += 1e-9
                return ready
            self._advance(min(STEP_S, end_s - self.now_s))


class _Socket(socket.socket):
    def setsockopt(self, *_):
        """Ignore the options of TCP."""


class _Connection:
    """Our end of one connection. It is also the `Port` of a serial link."""

    def __init__(self):
        ours, self.far = socket.socketpair()
        self.socket, self.unsent = _Socket(fileno=ours.detach()), b""
        self.socket.setblocking(False)
        self.far.setblocking(False)
        self.fileno = self.socket.fileno

    @property
    def backlog(self):
        return len(self.unsent)

    def read(self):
        with contextlib.suppress(BlockingIOError):
            if data := self.socket.recv(4096):
                return data
            raise OSError("The device has gone")
        return b""

    def write(self, data):
        self.unsent += data
        return len(data)

    def close(self):
        self.unsent = b""
        self.socket.close()


class FarEnd:
    """A device with one output. `received` holds (time, the output before, the command) for each command."""

    def __init__(self, safe):
        self.safe = self.output = safe
        self.plugged, self.stalled_until_s, self.retry_s = True, -math.inf, 0.0
        self.received, self.grants = [], queue.SimpleQueue()
        self._connection, self._input, self._outbox, self._buffered = None, b"", deque(), 0

    def dial(self):
        """Connect, from a link's own thread, at the moment that the simulation chooses."""
        if not self.grants.get():
            raise LinkDown("is unplugged.")
        self.hang_up()
        self._connection = _Connection()
        self.on_connect()
        return self._connection

    def hang_up(self):
        if self._connection:
            self._connection.far.close()
        self._connection, self._input = None, b""
        self._outbox.clear()

    def restart(self):
        """Lose power for an instant."""
        self.output = self.safe
        self.hang_up()

    def on_connect(self):
        pass

    def work(self):
        if self._connection and self.wires.now_s >= self.stalled_until_s:
            self._input += self._connection.unsent
            self._connection.unsent = b""
            self.handle_input()

    def transmit(self, frozen):
        """Pass on what is queued. A frozen host takes only so much, and the rest follows it later."""
        self._buffered *= frozen
        while self._outbox and self._buffered < (BUFFERED if frozen else PER_STEP):
            self._buffered += 1
            with contextlib.suppress(OSError):
                self._connection.far.send(self._outbox.popleft())

    def _say(self, message):
        if self._connection:
            self._outbox.append(message)

    def _drive(self, command):
        self.received.append((self.wires.now_s, self.output, command))
        self.output = command


class TextDevice(FarEnd):
    """Reads a number a line, and prints labelled values. Opening its port resets it for `boot_s`."""

    def __init__(self, safe, boot_s=0.0):
        super().__init__(safe)
        self._boot_s = boot_s

    def on_connect(self):
        self._booted_s = self.wires.now_s + self._boot_s
        self.output = self.safe if self._boot_s else self.output

    def publish(self, topic, text, retain=False):
        self._say(f"{text}\n".encode())

    def handle_input(self):
        *lines, self._input = self._input.split(b"\n")
        for line in lines if self.wires.now_s >= self._booted_s else []:
            self._drive(float(line))


class FrameDevice(FarEnd):
    """Behaves as `ShredLink` does: it greets, obeys once linked, and goes safe by itself."""

    TIMEOUT_MS = 200

    def __init__(self, safe):
        super().__init__(safe)
        self._linked, self._commanded_s, self._polled_s = False, -math.inf, 0.0

    def restart(self):
        """Restart behind an adapter, which keeps the port open."""
        self.output, self._linked = self.safe, False
        self._greet()

    def work(self):
        if self.wires.now_s - self._commanded_s >= self.TIMEOUT_MS / 1000:
            self.output = self.safe
        super().work()

    def handle_input(self):
        *messages, self._input = self._input.split(b"\0")
        busy_s, self._polled_s = self.wires.now_s - self._polled_s, self.wires.now_s
        for frame in map(frames.decode, filter(None, messages)):
            if frame.kind == Kind.HELLO:
                self._linked = True
                self._greet()
            elif self._linked and busy_s < self.TIMEOUT_MS / 1000:
                self._commanded_s = self.wires.now_s
                self._drive(*struct.unpack("<f", frame.body))

    def _greet(self):
        body = frames.GREETING.pack(frames.VERSION, 0, 1, self._linked, self.TIMEOUT_MS)
        self._say(frames.encode(Frame(Kind.GREETING, 0, body)))


class BrokerDevice(FarEnd):
    """A broker for one client, and a device that obeys the topic `motor`."""

    def __init__(self, safe):
        super().__init__(safe)
        self._retained, self._topics = {}, set()

    def on_connect(self):
        self._topics.clear()

    def publish(self, topic, text, retain=False):
        if retain:
            self._retained[topic] = text
        if topic in self._topics:
            self._send_message(topic, text, retained=False)

    def handle_input(self):
        with contextlib.suppress(OSError):
            self._input += self._connection.far.recv(1 << 16)
        while self._input:  # every packet is whole, and short enough for a length of one byte
            header, size = self._input[:2]
            body, self._input = self._input[2 : 2 + size], self._input[2 + size :]
            self._handle_packet(header, body)

    def _handle_packet(self, header, body):
        kind = {1: "connect", 3: "publish", 8: "subscribe", 10: "unsubscribe", 12: "ping"}.get(header >> 4)
        if kind == "publish":
            topic, rest = _split_text(body)
            text = rest[2 if header & 6 else 0 :].decode()
            self.publish(topic, text, retain=header & 1)
            if topic == "motor":
                self._drive(float(text))
        elif kind == "subscribe":
            topics, rest = [], body[2:]
            while rest:
                topic, rest = _split_text(rest)
                topics, rest = [*topics, topic], rest[1:]
            self._topics.update(topics)
            self._send_packet(0x90, body[:2] + bytes(len(topics)))
            for topic in filter(self._retained.get, topics):
                self._send_message(topic, self._retained[topic], retained=True)
        elif kind:
            answers = {"connect": (0x20, bytes(2)), "unsubscribe": (0xB0, body[:2]), "ping": (0xD0, b"")}
            self._send_packet(*answers[kind])

    def _send_message(self, topic, text, retained):
        self._send_packet(0x30 | retained, bytes([0, len(topic)]) + f"{topic}{text}".encode())

    def _send_packet(self, header, body):
        self._say(bytes([header, len(body)]) + body)


def _split_text(data):
    return data[2 : 2 + data[1]].decode(), data[2 + data[1] :]
