"""A simulated heater that stands in for a rig in `docs/tutorials/logs-to-rig.md`.

    python heater.py logs     Write logs of the heater under a PI controller.
    python heater.py serve    Behave like the heater's microcontroller, at socket://127.0.0.1:7700.

It knows nothing of shred-edge, as your own rig does not.
"""

import argparse
import contextlib
import socket
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

PERIOD_S = 0.1
ROOM_C = 20.0
MAX_POWER_W = 60.0


@dataclass
class Heater:
    """A block that loses 0.5 W for each degree above the room, warmed through a short lag."""

    temperature: float = ROOM_C
    heat_flow: float = 0.0

    def step(self, power: float) -> None:
        self.heat_flow += 0.3 * (power - self.heat_flow)
        self.temperature += 0.04 * (self.heat_flow - 0.5 * (self.temperature - ROOM_C))


@dataclass
class PiController:
    """The expert. It stops integrating while its command is at a limit."""

    integral: float = 0.0

    def command(self, target: float, temperature: float) -> float:
        wanted = 3.0 * (target - temperature) + self.integral
        if 0 < wanted < MAX_POWER_W:
            self.integral += 0.075 * (target - temperature)
        return min(max(wanted, 0.0), MAX_POWER_W)


def write_log(path: Path, rng: np.random.Generator) -> None:
    """Log 20 s of the heater under the expert, with a new target halfway."""
    heater = Heater(temperature=rng.uniform(18, 30))
    lines, expert = ["time_s,target,temperature,power"], PiController()
    for step, target in enumerate(rng.uniform(30, 50, 2).repeat(100)):
        power = expert.command(target, heater.temperature)
        lines.append(f"{step * PERIOD_S:.1f},{target:.2f},{heater.temperature:.3f},{power:.3f}")
        heater.step(power + rng.normal(0, 2))  # the noise reaches the heater, and stays out of the log
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def serve_client(client: socket.socket, heater: Heater, target: float) -> None:
    """Send a line of readings each period and obey the newest command, until the client leaves."""
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
    client.setblocking(False)
    power, received, next_s = 0.0, b"", time.monotonic()
    while True:
        client.sendall(f"target={target:.2f} temperature={heater.temperature:.3f}\n".encode())
        next_s += PERIOD_S
        time.sleep(max(next_s - time.monotonic(), 0))
        with contextlib.suppress(BlockingIOError):
            received += client.recv(4096)
        *commands, received = received.split(b"\n")
        if commands:
            power = float(commands[-1])
        heater.step(power)
        print(
            f"target {target:.1f} C   temperature {heater.temperature:.2f} C   power {power:.2f} W",
            flush=True,
        )


def serve(port: int, target: float) -> None:
    """Serve one client after another. Each finds the heater cold."""
    with socket.create_server(("127.0.0.1", port)) as server:
        print(f"Waiting at socket://127.0.0.1:{port}", flush=True)
        while True:
            client, _ = server.accept()
            with client, contextlib.suppress(ConnectionError):
                serve_client(client, Heater(), target)


def main() -> None:
    parser = argparse.ArgumentParser(description="A simulated heater.")
    parser.add_argument("job", choices=["logs", "serve"])
    parser.add_argument("--port", type=int, default=7700)
    parser.add_argument("--target", type=float, default=40.0, help="in degrees Celsius")
    args = parser.parse_args()
    if args.job == "logs":
        rng = np.random.default_rng(0)
        Path("logs").mkdir(exist_ok=True)
        for path in [*(f"logs/run{number:02}.csv" for number in range(12)), "unseen.csv"]:
            write_log(Path(path), rng)
    else:
        with contextlib.suppress(KeyboardInterrupt):
            serve(args.port, args.target)


if __name__ == "__main__":
    main()
