"""A device's end of each link, and the processes at the other end: the runtime, or an echo."""

import json
import os
import select
import socket
import struct
import subprocess
import sys
import time
import tty
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from paho.mqtt.client import CallbackAPIVersion, Client

from benchmarks.speed.network import SENSORS
from shred_bridge.codecs import frames
from shred_bridge.codecs.frames import Frame, Kind

OUTPUTS = 54


class Serial:
    """A pseudo-terminal that speaks as the Arduino library does, or in lines of text."""

    def __init__(self, dialect: str) -> None:
        self._fd, self._far = os.openpty()
        tty.setraw(self._far)
        self._framed, self._sent, self._partial = dialect == "frames", 0, b""
        port = os.ttyname(self._far)
        self.echo = ["serial", port, "0" if self._framed else "10", str(226 if self._framed else 660)]
        self.rig = f'[links.it]\nport = "{port}"\nbaud = 4000000\nformat = "{dialect}"\n[sensors]\n'
        self.rig += "".join(f'{name} = {{ link = "it" }}\n' for name in SENSORS)
        self.rig += '[actuators]\ncontrol = { link = "it", min = -10, max = 10 }\n'

    def encode(self, reading: Sequence[float]) -> bytes:
        self._sent = (self._sent + 1) & 0xFFFF
        if self._framed:
            return frames.encode(Frame(Kind.READINGS, self._sent, struct.pack("<6f", *reading)))
        return f"{','.join(map(str, reading))}\n".encode()

    def send(self, message: bytes) -> None:
        os.write(self._fd, message)

    def receive(self, timeout_s: float) -> list[bytes]:
        if not select.select([self._fd], [], [], max(timeout_s, 0))[0]:
            return []
        *whole, self._partial = (self._partial + os.read(self._fd, 1 << 16)).split(
            b"\0" if self._framed else b"\n"
        )
        if any(self._framed and 0 < len(message) < 16 for message in whole):
            greeting = frames.GREETING.pack(frames.VERSION, len(SENSORS), OUTPUTS, 1, 60_000)
            self.send(frames.encode(Frame(Kind.GREETING, 0, greeting)))
        return [message for message in whole if len(message) >= 16]

    def is_live(self, message: bytes) -> bool:
        """Whether this is a real command. The safe values are zeros, which a frame holds as ones."""
        return len(message.translate(None, b"0,\x01")) > 16


class Mqtt:
    """A device on a broker, which sends readings as one JSON document and gets commands as a JSON array."""

    def __init__(self, port: int) -> None:
        self._topic, self._messages = f"bench/{os.urandom(4).hex()}", []
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        client.on_message = lambda _, __, message: self._messages.append(message.payload)
        client.connect("127.0.0.1", port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe(f"{self._topic}/command")
        self.echo = ["mqtt", str(port), self._topic, "740"]
        at = f'link = "it", topic = "{self._topic}'
        self.rig = f'[links.it]\nbroker = "mqtt://127.0.0.1:{port}"\nstatus = "{self._topic}/status"\n'
        self.rig += "[sensors]\n" + "".join(f'{n} = {{ {at}/reading", field = "{n}" }}\n' for n in SENSORS)
        self.rig += f'[actuators]\ncontrol = {{ {at}/command", min = -10, max = 10 }}\n'

    def encode(self, reading: Sequence[float]) -> bytes:
        return json.dumps(dict(zip(SENSORS, reading, strict=True))).encode()

    def send(self, message: bytes) -> None:
        self._client.publish(f"{self._topic}/reading", message)

    def receive(self, timeout_s: float) -> list[bytes]:
        if select.select([self._client.socket()], [], [], max(timeout_s, 0))[0]:
            self._client.loop_read()
        messages, self._messages = self._messages, []
        return messages

    def is_live(self, message: bytes) -> bool:
        return bool(message.strip(b"[0,]"))


Wire = Serial | Mqtt


def runtime(wire: Wire, bundle: Path, *flags: str) -> list[str]:
    """The command line that runs the bundle on this wire."""
    rig = bundle.with_name(f"{id(wire)}.toml")
    rig.write_text(wire.rig)
    return [sys.executable, "-m", "shred_edge", "run", str(bundle), "--rig", str(rig), "--json", *flags]


def echo(wire: Wire) -> list[str]:
    """The command line that runs the echo on this wire."""
    return [sys.executable, str(Path(__file__).with_name("echo.py")), *wire.echo]


@contextmanager
def started(command: list[str]) -> Iterator[subprocess.Popen]:
    """Run a process with no setting for threads, as a user would start it, and kill it afterwards."""
    environment = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def report(process: subprocess.Popen) -> dict:
    """Stop the runtime, and return its summary."""
    process.terminate()
    return json.loads(process.communicate()[0])


def exchange(wire: Wire, reading: Sequence[float], until_s: float) -> float | None:
    """Send a reading, and return the seconds to the next command, or None if none comes by `until_s`."""
    message = wire.encode(reading)
    wire.receive(0)
    sent_s = time.perf_counter()
    wire.send(message)
    while (left_s := until_s - time.perf_counter()) > 0:
        if messages := wire.receive(left_s):
            taken_s = time.perf_counter() - sent_s
            if wire.is_live(messages[-1]):
                return taken_s
    return None


def await_control(wire: Wire, reading: Sequence[float], process: subprocess.Popen) -> None:
    """Offer a reading until a command comes that is not a safe value. A first start must compile."""
    while exchange(wire, reading, time.perf_counter() + 0.01) is None:
        assert process.poll() is None


def rounds(
    wires: Sequence[Wire], readings: Sequence[Sequence[float]], period_s: float, count: int
) -> list[list]:
    """Each wire's times for `count` exchanges, one a period, each in its own share of the period."""
    times, share_s, start_s = [[] for _ in wires], period_s / len(wires), time.perf_counter()
    for turn in range(count * len(wires)):
        step, index = divmod(turn, len(wires))
        due_s = start_s + turn * share_s
        time.sleep(max(due_s - time.perf_counter(), 0))
        if time.perf_counter() < due_s + share_s / 2:  # a device that was held up sends no burst
            times[index].append(exchange(wires[index], readings[step % len(readings)], due_s + share_s))
    return times
