"""The lower bounds for UDP and Modbus: processes that answer each reading at once, with fixed bytes."""

import os
import socket
import sys
import time


def udp(port: str, peer_port: str, size: str) -> None:
    listener, answer = socket.socket(type=socket.SOCK_DGRAM), b"1" * int(size)
    listener.bind(("127.0.0.1", int(port)))
    while listener.recv(4096):
        listener.sendto(answer, ("127.0.0.1", int(peer_port)))


def modbus(address: str, period_s: str, gap_s: str, read: str, write: str) -> None:
    """Once a period, send `read` and then `write`, both in hex. `address` is a TCP port or a terminal."""
    if address.isdigit():
        connection = socket.create_connection(("127.0.0.1", int(address)))
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    fd = connection.fileno() if address.isdigit() else os.open(address, os.O_RDWR | os.O_NOCTTY)
    requests, period, gap = [bytes.fromhex(read), bytes.fromhex(write)], float(period_s), float(gap_s)
    while True:
        time.sleep(period - time.monotonic() % period)
        for request in requests:
            os.write(fd, request)
            os.read(fd, 4096)
            if gap:
                time.sleep(gap)


if __name__ == "__main__":
    {"udp": udp, "modbus": modbus}[sys.argv[1]](*sys.argv[2:])
