"""Logged readings through the same pilot as a live run."""

from collections import Counter
from pathlib import Path

from shred_bridge.errors import InputError
from shred_runtime.atomic import new_file
from shred_runtime.pilot import Pilot
from shred_runtime.record import CsvRecord
from shred_runtime.table import Table


def replay(pilot: Pilot, source: Path, out: Path) -> dict[str, int]:
    """Write the record that these readings would have made. Returns how many steps each mode had."""
    manifest = pilot.stepper.bundle.manifest
    table = Table.open(source)
    readings, _ = table.read([table.column(name) for name in manifest.sensors])
    if out.exists() and out.samefile(source):
        raise InputError(f"{out}: is also the input, which would be lost. Give --out another name.")
    modes: Counter[str] = Counter()
    with new_file(out) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        record = CsvRecord(file, manifest.sensors, pilot.actuators.widths)
        for step, reading in enumerate(readings):
            tick = pilot.act(reading)
            pilot.advance()
            record.add(step, step * manifest.period_s, tick)
            modes[tick.mode] += 1
    return dict(modes)
