"""Runs over serial while recording, beside an empty loop, at 1 kHz and then slower until a rate holds."""

import json
import sys
from pathlib import Path

from benchmarks.speed.network import READINGS, export, paper_model, show
from benchmarks.speed.wires import Serial, await_control, report, rounds, runtime, started
from shred_runtime.timing import TimingStats

RATES_HZ = (1000, 500, 250, 125)
MAX_MISSED = 0.0005  # of the deadlines, beyond the empty loop's
WARM_UP_S = 2.0
EMPTY_LOOP = "from shred_runtime.timing import lateness; print(lateness({}, {}))"


def main(work: Path, length: float) -> None:
    held = next((rate for rate in RATES_HZ if _missed_share(work, 1 / rate, 60 * length) <= MAX_MISSED), None)
    print(f"The highest rate that holds: {held or 'none'}")


def _missed_share(work: Path, period_s: float, duration_s: float) -> float:
    """The share of deadlines that the runtime misses, less the share that the empty loop does."""
    bundle, wire = export(paper_model(period_s=period_s), work / "fast.shred"), Serial("frames")
    count, readings = round(duration_s / period_s), READINGS.tolist()
    skip = round(WARM_UP_S / period_s)
    with started(runtime(wire, bundle, "--record", str(work / "fast.mcap"))) as process:
        await_control(wire, readings[0], process)
        with started([sys.executable, "-c", EMPTY_LOOP.format(period_s, count + skip)]) as empty:
            rounds([wire], readings, period_s, skip)
            (times,) = rounds([wire], readings, period_s, count)
            said, late = report(process), json.loads(empty.communicate()[0])[skip:]
    missed, slept = times.count(None), sum(each > period_s for each in late)
    answered = [taken for taken in times if taken]
    show(
        f"At {1 / period_s:g} Hz",
        {
            "Reading to command": TimingStats.of(answered),
            "The empty loop wakes late by": TimingStats.of(late),
        },
    )
    for what, some, all_of in (
        ("Readings with no command before the next was due", missed, len(times)),
        ("Ticks that the runtime skipped", said["skipped"], said["ticks"]),
        ("Ticks that the record lacks", said["unrecorded"], said["ticks"]),
        ("Ticks that the empty loop missed", slept, len(late)),
    ):
        print(f"{what}: {some} of {all_of}, {some / all_of:.3%}")
    print()
    return missed / len(times) - slept / len(late)
