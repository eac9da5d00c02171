"""Times a reading sent to its command received over UDP and Modbus, each beside an echo, as `links` does."""

import os
import select
import socket
import struct
import sys
import time
import tty
from collections.abc import Sequence
from pathlib import Path

from pymodbus.framer import FramerRTU

from benchmarks.speed.links import PERIODS_S, WARM_UP_S
from benchmarks.speed.network import READINGS, SENSORS, export, paper_model, show
from benchmarks.speed.wires import OUTPUTS, rounds, runtime, started
from shred_bridge.links.modbus.protocol import MIN_GAP_S
from shred_runtime.timing import TimingStats
from testkit.infrastructure.devices import UdpDevice

ECHO = [sys.executable, str(Path(__file__).with_name("udp_modbus_echo.py"))]
ACTUATOR = '[actuators]\ncontrol = {{ link = "it", {}min = -10, max = 10 }}\n'
READ, WRITE, FIRST_OUTPUT = 3, 16, 100


class Udp:
    """A device that sends and takes packed doubles, as Simulink does."""

    def __init__(self) -> None:
        self._device = device = UdpDevice().__enter__()
        self.send = device.write
        self.echo = ["udp", str(device.controller[1]), str(device.socket.getsockname()[1]), str(8 * OUTPUTS)]
        self.rig = '[links.it]\nudp = "{udp}"\npeer = "{peer}"\npack = "<d"\n[sensors]\n'.format(
            **device.link
        )
        self.rig += "".join(f'{name} = {{ link = "it" }}\n' for name in SENSORS) + ACTUATOR.format("")

    def encode(self, reading: Sequence[float]) -> bytes:
        return struct.pack(f"<{len(reading)}d", *reading)

    def receive(self, timeout_s: float) -> list[bytes]:
        messages: list[bytes] = []
        while select.select([self._device.socket], [], [], 0 if messages else max(timeout_s, 0))[0]:
            messages.append(self._device.read())
        return messages

    def is_live(self, message: bytes) -> bool:
        return any(message)


class Modbus:
    """A server of float32 registers, on loopback or on a pseudo-terminal."""

    def __init__(self, is_rtu: bool, period_s: float) -> None:
        self._is_rtu = is_rtu
        if is_rtu:
            self._fd, far = os.openpty()
            tty.setraw(far)
            address = os.ttyname(far)
            self.rig = f'[links.it]\nmodbus = "{address}"\nbaud = 4000000\n'
        else:
            self._server = socket.create_server(("127.0.0.1", 0))
            address = str(self._server.getsockname()[1])
            self.rig = f'[links.it]\nmodbus = "tcp://127.0.0.1:{address}"\n'
        at = 'link = "it", type = "float32", register ='
        self.rig += "[sensors]\n" + "".join(
            f"{name} = {{ {at} {2 * n} }}\n" for n, name in enumerate(SENSORS)
        )
        self.rig += ACTUATOR.format(f'type = "float32", register = {FIRST_OUTPUT}, ')
        read = struct.pack(">BHH", READ, 0, 2 * len(SENSORS))
        write = struct.pack(">BHHB", WRITE, FIRST_OUTPUT, 2 * OUTPUTS, 4 * OUTPUTS) + b"1" * 4 * OUTPUTS
        frames = [self._frame(b"\0\1", pdu).hex() for pdu in (read, write)]
        self.echo = ["modbus", address, str(period_s), str(MIN_GAP_S * is_rtu), *frames]

    def serve(self, count: int) -> list[float]:
        """Answer requests, and return `count` times from the reply to a read to the write that follows it."""
        if not self._is_rtu:
            connection, _ = self._server.accept()
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._fd = connection.detach()
        times, replied_s = [], None
        while len(times) < count:
            request, now_s = os.read(self._fd, 4096), time.perf_counter()
            pdu = request[1:-2] if self._is_rtu else request[7:]
            if pdu[0] == READ:
                data = READINGS[len(times) % len(READINGS)].astype(">f4").tobytes()
                reply, replied_s = (
                    self._frame(request[:2], bytes([READ, len(data)]) + data),
                    time.perf_counter(),
                )
            else:
                if replied_s and any(pdu[6:]):
                    times.append(now_s - replied_s)
                reply, replied_s = self._frame(request[:2], pdu[:5]), None
            os.write(self._fd, reply)
        return times

    def _frame(self, transaction: bytes, pdu: bytes) -> bytes:
        if self._is_rtu:
            return b"\1" + pdu + FramerRTU.compute_CRC(b"\1" + pdu).to_bytes(2, "big")
        return transaction + struct.pack(">HHB", 0, len(pdu) + 1, 1) + pdu


def main(work: Path, length: float) -> None:
    for period_s in PERIODS_S:
        bundle, times = export(paper_model(period_s=period_s), work / "links.shred"), {}
        skip = round(WARM_UP_S / period_s)
        count = skip + round(10 * length / period_s)
        wires = Udp(), Udp()
        with started(runtime(wires[0], bundle)), started([*ECHO, *wires[1].echo]):
            times["UDP, ours"], times["UDP, echo"] = rounds(wires, READINGS.tolist(), period_s, count)
        # A Modbus client keeps its own time, so the two cannot take turns within a period.
        for name, is_rtu in ("Modbus TCP", False), ("Modbus RTU", True):
            with started(runtime(device := Modbus(is_rtu, period_s), bundle)):
                times[f"{name}, ours"] = device.serve(count)
            with started([*ECHO, *(device := Modbus(is_rtu, period_s)).echo]):
                times[f"{name}, echo"] = device.serve(count)
        stats = {
            name: TimingStats.of([taken or period_s / 2 for taken in each[skip:]])
            for name, each in times.items()
        }
        show(f"At {1 / period_s:g} Hz", stats)
        for name in "UDP", "Modbus TCP", "Modbus RTU":
            added_s = stats[f"{name}, ours"].median - stats[f"{name}, echo"].median
            print(f"{name}: echo + {1e3 * added_s:.3f} ms")
        print()
