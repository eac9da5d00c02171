"""The lower bound for a link: a process that answers each reading at once with a command-sized message."""

import os
import socket
import sys

from paho.mqtt.client import CallbackAPIVersion, Client


def serial(port: str, end: str, size: str) -> None:
    fd, mark = os.open(port, os.O_RDWR | os.O_NOCTTY), bytes([int(end)])
    answer = b"1" * int(size) + mark
    while True:
        if os.read(fd, 4096).endswith(mark):
            os.write(fd, answer)


def mqtt(port: str, topic: str, size: str) -> None:
    client, answer = Client(CallbackAPIVersion.VERSION2), b"1" * int(size)
    client.on_message = lambda *_: client.publish(f"{topic}/command", answer)
    client.connect("127.0.0.1", int(port))
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe(f"{topic}/reading")
    client.loop_forever()


if __name__ == "__main__":
    {"serial": serial, "mqtt": mqtt}[sys.argv[1]](*sys.argv[2:])
