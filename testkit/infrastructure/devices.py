"""Stand-ins for the far end of a link: a device on a pseudo-terminal or on UDP, and an MQTT client."""

import contextlib
import os
import queue
import select
import socket
import threading
import time

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

TIMEOUT_S = 30


def until(condition, step=lambda: time.sleep(0.005)):
    """Repeat `step` until `condition` returns something true, and return that. Fail after `TIMEOUT_S`."""
    deadline = time.monotonic() + TIMEOUT_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        step()
    return result


@contextlib.contextmanager
def repeating(action, period_s):
    """Call `action` once a period on another thread, for as long as the block lasts."""
    done = threading.Event()

    def repeat():
        while not done.wait(period_s - time.monotonic() % period_s):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(TIMEOUT_S)


class SerialDevice:
    """The device's end of a serial port, as a context manager. The code under test opens `path`.

    `path` disappears while the device is unplugged, as a name in /dev/serial/by-id does.
    """

    def __init__(self, path):
        self.path = path
        self._master = None

    def __enter__(self):
        self.plug()
        return self

    def __exit__(self, *exception):
        if self._master is not None:
            self.unplug()

    def plug(self):
        tty = pytest.importorskip("tty", reason="needs pseudo-terminals")
        self._master, self._slave = os.openpty()
        self._unread = b""
        tty.setraw(self._slave)
        self.path.symlink_to(os.ttyname(self._slave))

    def unplug(self):
        self.path.unlink()
        os.close(self._master)
        os.close(self._slave)
        self._master = None

    def fileno(self):
        return self._master

    def write(self, data):
        while data:
            data = data[os.write(self._master, data) :]

    def read(self, timeout_s=0.0):
        """Return whatever has arrived, waiting up to `timeout_s` for the first byte."""
        data, self._unread = self._unread, b""
        while select.select([self._master], [], [], 0 if data else timeout_s)[0]:
            data += os.read(self._master, 1 << 16)
        return data

    def read_until(self, end=b"\n"):
        """Wait for the next message, and return it without its `end`."""
        data = b""
        while end not in data:
            data += until(lambda: self.read(0.05))
        message, _, self._unread = data.partition(end)
        return message


class Pluggable:
    """A device that is plugged in for as long as a `with` block lasts."""

    def __enter__(self):
        self.plug()
        return self

    def __exit__(self, *exception):
        self.unplug()


class UdpDevice(Pluggable):
    """A device on loopback, as a context manager. `link` is its table for a rig file."""

    def __init__(self, host="127.0.0.1"):
        self._address, self.controller = (host, free_udp_port()), ("127.0.0.1", free_udp_port())
        self.link = {"udp": "{}:{}".format(*self.controller), "peer": "{}:{}".format(*self._address)}

    def plug(self):
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(self._address)
        self.socket.settimeout(TIMEOUT_S)

    def unplug(self):
        self.socket.close()

    def write(self, datagram):
        self.socket.sendto(datagram, self.controller)

    def read(self):
        return self.socket.recv(1 << 16)


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as placeholder:
        placeholder.bind(("127.0.0.1", 0))
        return placeholder.getsockname()[1]


class Peer:
    """Another client of the broker, as a context manager. Once entered, it is subscribed to `topics`."""

    def __init__(self, broker, *topics, qos=0):
        self._port = broker.port
        self._topics = [(topic, qos) for topic in topics or ["nothing"]]
        self.messages = queue.SimpleQueue()
        self.client = Client(CallbackAPIVersion.VERSION2)

    def __enter__(self):
        subscribed = threading.Event()
        self.client.on_connect = lambda *_: self.client.subscribe(self._topics)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = lambda client, _, message: self.messages.put(message)
        self.client.connect("127.0.0.1", self._port)
        self.client.loop_start()
        assert subscribed.wait(TIMEOUT_S)
        return self

    def __exit__(self, *exception):
        self.client.disconnect()
        self.client.loop_stop()

    def publish(self, topic, payload, retain=False):
        """Publish a message. If it is retained, wait until the broker has it."""
        receipt = self.client.publish(topic, payload, qos=int(retain), retain=retain)
        if retain:
            receipt.wait_for_publish(TIMEOUT_S)

    def forget(self):
        """Discard the messages received so far."""
        while not self.messages.empty():
            self.messages.get()

    def next_payload(self):
        return self.messages.get(timeout=TIMEOUT_S).payload
