"""The far ends of links: a device on a pseudo-terminal, and a client of a broker."""

import contextlib
import os
import queue
import select
import threading
import time

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

TIMEOUT_S = 30


def until(condition, step=lambda: time.sleep(0.005)):
    """Repeats `step` until `condition` gives something true, and returns that."""
    deadline = time.monotonic() + TIMEOUT_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        step()
    return result


@contextlib.contextmanager
def repeating(action, period_s):
    """Calls `action` on another thread, on a steady beat, for as long as the block lasts."""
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
    """A context manager. `path` comes and goes with the plug, as a name in /dev/serial/by-id does."""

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
        """Whatever has arrived."""
        data, self._unread = self._unread, b""
        while select.select([self._master], [], [], 0 if data else timeout_s)[0]:
            data += os.read(self._master, 1 << 16)
        return data

    def read_until(self, end=b"\n"):
        data = b""
        while end not in data:
            data += until(lambda: self.read(0.05))
        message, _, self._unread = data.partition(end)
        return message


class Peer:
    """A context manager: another client of the broker, subscribed to `topics` by the time it is entered."""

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
        """A retained message is with the broker when this returns."""
        receipt = self.client.publish(topic, payload, qos=int(retain), retain=retain)
        if retain:
            receipt.wait_for_publish(TIMEOUT_S)

    def forget(self):
        while not self.messages.empty():
            self.messages.get()

    def next_payload(self):
        return self.messages.get(timeout=TIMEOUT_S).payload
