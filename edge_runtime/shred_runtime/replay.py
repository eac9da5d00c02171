"""Logged readings through the same pilot as a live run, beside the commands that were sent then."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from shred_bridge.errors import InputError
from shred_bridge.wiring import RigFile
from shred_runtime.arrays import Float32
from shred_runtime.atomic import new_file
from shred_runtime.commentary import Commentary
from shred_runtime.manifest import Manifest
from shred_runtime.metrics import Errors
from shred_runtime.pilot import Pilot
from shred_runtime.record import CsvWriter, Log, read_csv
from shred_runtime.recorder import writer_for

MCAP_MAGIC = b"\x89MCAP"

log = logging.getLogger(__name__)


@dataclass
class Difference:
    """Of one actuator's commands, from those in the record."""

    largest: float = 0.0
    step: int | None = None  # at which it is largest
    errors: Errors = field(default_factory=Errors)

    def add(self, step: int, recorded: Float32, replayed: Float32) -> None:
        self.errors.add(recorded, replayed)
        if (gap := float(np.abs(replayed.astype(np.float64) - recorded).max())) > self.largest:
            self.largest, self.step = gap, step

    def to_json(self) -> dict[str, Any]:
        return {"largest": self.largest, "step": self.step, "relative_l2": self.errors.relative_l2}


def read_log(path: Path, manifest: Manifest, rigfile: RigFile | None = None) -> Log:
    """A rig file that is given takes the place of the record's own."""
    try:
        with path.open("rb") as file:
            head = file.read(len(MCAP_MAGIC))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    if head != MCAP_MAGIC and path.suffix.lower() != ".mcap":
        logged = read_csv(
            path, manifest, rigfile.actuators if rigfile else [o.name for o in manifest.controls]
        )
    else:
        from shred_runtime.flight import read_mcap

        logged = read_mcap(path, manifest)
    return replace(logged, rigfile=rigfile or logged.rigfile)


def replay(pilot: Pilot, source: Path, logged: Log, out: Path) -> tuple[Commentary, dict[str, Difference]]:
    """Write the record that these readings would have made."""
    commentary, differences, expected = Commentary(pilot), dict[str, Difference](), 0
    with new_file(out) as scratch, scratch.open("wb") as file:
        writer = writer_for(out, pilot)(file) if out.suffix.lower() == ".mcap" else CsvWriter(file, pilot)
        for step, given, recorded in logged.entries:
            if step > expected:
                message = (
                    "%s: lacks the ticks from %d to %d, so the commands that follow may differ for a time."
                )
                log.warning(message, source, expected, step - 1)
            tick, expected = pilot.step(given), step + 1
            writer.add(step, tick)
            commentary(tick)
            for name, command in tick.commands.items():
                if (
                    name in recorded
                    and recorded[name].shape == command.shape
                    and np.isfinite(recorded[name]).all()
                ):
                    differences.setdefault(name, Difference()).add(step, recorded[name], command)
        if not commentary.modes:
            raise InputError(f"{source}: holds no whole tick. Record for longer than a second.")
        writer.finish()
    return commentary, differences
