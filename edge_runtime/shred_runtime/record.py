"""The CSV record: one row a tick. It is valid input for `replay` and for `train`."""

import csv
import math
from collections.abc import Mapping, Sequence
from typing import TextIO

from shred_runtime.pilot import Tick
from shred_runtime.table import guard


class CsvRecord:
    def __init__(self, file: TextIO, sensors: Sequence[str], widths: Mapping[str, int]) -> None:
        self._file = file
        names = ["step", "time", "mode"]
        for name in sensors:
            names += [name, f"{name}.used"]
        for name, width in widths.items():
            names += [name] if width == 1 else [f"{name}[{index}]" for index in range(width)]
        csv.writer(file, lineterminator="\n").writerow(map(guard, names))

    def add(self, step: int, time_s: float, tick: Tick) -> None:
        cells = [str(step), f"{time_s:.6f}", tick.mode]
        for pair in zip(tick.reading.tolist(), tick.used.tolist(), strict=True):
            cells += [repr(value) if math.isfinite(value) else "" for value in pair]
        for values in tick.commands.values():
            cells += [f"{value:.9g}" for value in values.tolist()]
        self._file.write(",".join(cells) + "\n")
