"""Times a reading sent to its command received, beside an echo on a link of the same kind."""

from functools import partial
from pathlib import Path

from benchmarks.speed.network import READINGS, export, paper_model, show
from benchmarks.speed.wires import Mqtt, Serial, await_control, echo, rounds, runtime, started
from shred_runtime.timing import TimingStats
from testkit.infrastructure.mosquitto import Mosquitto

PERIODS_S = (0.01, 0.1)
WARM_UP_S = 2.0
WITHOUT_C = "Serial frames, with no compiler"


def main(work: Path, length: float) -> None:
    with Mosquitto() as broker:
        kinds = {
            "Serial frames": partial(Serial, "frames"),
            "Serial text": partial(Serial, "lines"),
            WITHOUT_C: partial(Serial, "frames"),
            "MQTT": partial(Mqtt, broker.port),
        }
        for period_s in PERIODS_S:
            bundle, stats = export(paper_model(period_s=period_s), work / "links.shred"), {}
            for name, kind in kinds.items():
                wires = kind(), kind()
                flags = ["--engine", "litert"] if name == WITHOUT_C else []
                with started(runtime(wires[0], bundle, *flags)) as process, started(echo(wires[1])):
                    await_control(wires[0], READINGS[0].tolist(), process)
                    skip = round(WARM_UP_S / period_s)
                    times = rounds(wires, READINGS.tolist(), period_s, skip + round(10 * length / period_s))
                for whose, each in zip(("ours", "echo"), times, strict=True):
                    # One that has not come within its half of the period counts as taking that long.
                    stats[f"{name}, {whose}"] = TimingStats.of(
                        [taken or period_s / 2 for taken in each[skip:]]
                    )
            show(f"At {1 / period_s:g} Hz", stats)
            for name in kinds:
                ours, floor = (stats[f"{name}, {whose}"].median for whose in ("ours", "echo"))
                print(f"{name}: echo + {1e3 * (ours - floor):.3f} ms")
            print()
