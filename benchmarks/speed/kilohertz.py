"""Runs at 1 kHz over serial while recording, beside an empty loop that meets the same system stalls."""

import json
import sys
from pathlib import Path

from benchmarks.speed.network import READINGS, export, paper_model, show
from benchmarks.speed.wires import Serial, await_control, report, rounds, runtime, started
from shred_runtime.timing import TimingStats

PERIOD_S = 0.001
EMPTY_LOOP = "from shred_runtime.timing import lateness; print(lateness({}, {}))"


def main(work: Path, length: float) -> None:
    bundle, wire = export(paper_model(period_s=PERIOD_S), work / "fast.shred"), Serial("frames")
    count, readings = round(60 * length / PERIOD_S), READINGS.tolist()
    with (
        started(runtime(wire, bundle, "--record", str(work / "fast.mcap"))) as process,
        started([sys.executable, "-c", EMPTY_LOOP.format(PERIOD_S, count + 2000)]) as empty,
    ):
        await_control(wire, readings[0], process)
        rounds([wire], readings, PERIOD_S, 2000)
        (times,) = rounds([wire], readings, PERIOD_S, count)
        said, late = report(process), json.loads(empty.communicate()[0])[2000:]
    missed, slept = times.count(None), sum(each > PERIOD_S for each in late)
    answered = [taken for taken in times if taken]
    show(
        "At 1 kHz",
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
