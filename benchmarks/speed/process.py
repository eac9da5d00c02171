"""Measures the runtime as a process at 10 Hz: its start-up time, its memory and its share of a core."""

import re
import time
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median

from benchmarks.speed.network import READINGS, export, paper_model
from benchmarks.speed.wires import Mqtt, Serial, await_control, rounds, runtime, started
from shred_edge.report.text import table
from testkit.infrastructure.mosquitto import Mosquitto

STARTS = 7


def main(work: Path, length: float) -> None:
    bundle, readings = export(paper_model(), work / "process.shred"), READINGS.tolist()
    rows = [("", "Start to first command, median", "Worst", "Resident, at its peak", "Of a core")]
    recordings = ("", []), (", recording", ["--record", str(work / "slow.mcap")])
    with Mosquitto() as broker:
        kinds = ("Serial frames", partial(Serial, "frames")), ("MQTT", partial(Mqtt, broker.port))
        for (name, kind), (how, flags) in product(kinds, recordings):
            starts = [_start(wire, runtime(wire, bundle, *flags)) for wire in (kind() for _ in range(STARTS))]
            with started(runtime(wire := kind(), bundle, *flags)) as process:
                rounds([wire], readings, 0.1, 20)
                before_s, start_s = _processor_s(process.pid), time.monotonic()
                rounds([wire], readings, 0.1, round(200 * length))
                share = (_processor_s(process.pid) - before_s) / (time.monotonic() - start_s)
                peak_kb = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]
            times = f"{median(starts):.3f} s", f"{max(starts):.3f} s"
            rows.append((name + how, *times, f"{int(peak_kb) * 1024 / 1e6:.1f} MB", f"{share:.2%}"))
    print(table(rows))


def _start(wire: Serial | Mqtt, command: list[str]) -> float:
    """Seconds from launch to the first command that is not a safe value, with readings always on offer."""
    start_s = time.perf_counter()
    with started(command) as process:
        await_control(wire, READINGS[0].tolist(), process)
        return time.perf_counter() - start_s


def _processor_s(pid: int) -> float:
    return (
        sum(int(each.read_text().split()[0]) for each in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9
    )
