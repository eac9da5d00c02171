"""Log a rig to a CSV file while another controller drives it. That controller is the expert to imitate."""

import logging
import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TypedDict

import numpy as np

from shred_bridge.config.model import RigFile
from shred_bridge.passive_sampler import PassiveSampler
from shred_bridge.rig import Rig
from shred_common.arrays import Float64
from shred_common.errors import InputError, ShredError
from shred_common.growing_files import check_writable, growing_file
from shred_data.tables.column_names import header_line
from shred_runtime.realtime.signals import on_stop

log = logging.getLogger(__name__)


class RecordingSummary(TypedDict):
    """What `record --json` prints."""

    rows: int
    missing: dict[str, int]  # for each column, the number of rows with no value
    dropped: dict[str, dict[str, int]]  # as `Rig.dropped`


def record_rig(rigfile: RigFile, out: Path, period_s: float, duration_s: float) -> RecordingSummary:
    """Write one row a period, until `duration_s` has passed or a signal stops it. No command is sent.

    The columns are the time, each sensor, and each actuator whose commands can be read back. The
    file begins with the first row, and keeps every whole row however the recording ends.

    Raises:
        InputError: A channel is named "time", a link is refused, or `out` cannot be created.
        ShredError: The disk filled up, or no reading came. With no reading, `out` is left as it was.
    """
    rigfile = _with_commands_as_sensors(rigfile)
    names = list(rigfile.sensors)
    if "time" in map(str.casefold, names):
        raise InputError(f'{rigfile.path}: "time" is the name of the first column. Rename that channel.')
    check_writable(out)
    with Rig(rigfile, names, {}, period_s) as rig:
        sampler = PassiveSampler(rig, period_s, duration_s)
        on_stop(sampler.stop)
        log.info("Recording %s. Ctrl-C ends it.", ", ".join(names))
        samples = sampler.rows()
        if (first := next(samples, None)) is None:
            raise ShredError(
                f"{rigfile.path}: no readings came, so nothing was written. Try `shred-edge sniff`."
            )
        rows, missing = _write_rows(out, names, chain([first], samples))
    return {"rows": rows, "missing": missing, "dropped": rig.dropped}


def _write_rows(
    out: Path, names: list[str], samples: Iterable[tuple[float, Float64]]
) -> tuple[int, dict[str, int]]:
    """Write each sample as it comes. Return the number of rows, and of empty cells in each column."""
    rows, missing = 0, np.zeros(len(names), int)
    try:
        with growing_file(out) as file:
            file.write(header_line(["time", *names]))
            for time_s, reading in samples:
                cells = ["" if math.isnan(value) else repr(value) for value in reading.tolist()]
                file.write(f"{time_s:.12g},{','.join(cells)}\n".encode())
                file.flush()
                rows += 1
                missing += np.isnan(reading)
    except OSError as error:
        raise ShredError(
            f"{out}: cannot be written ({error.strerror}), so the recording has ended. It keeps its first "
            f"{rows} rows. Make room, and record the rest to another file."
        ) from error
    return rows, dict(zip(names, missing.tolist(), strict=True))


def _with_commands_as_sensors(rigfile: RigFile) -> RigFile:
    """Replace each actuator by a sensor that hears the other controller's commands for it."""
    sensors = dict(rigfile.sensors)
    for name, actuator in rigfile.actuators.items():
        if name in rigfile.incumbents:
            sensors[name] = replace(rigfile.incumbents[name].channel, name=name, hold=True)
        elif readback := rigfile.links[actuator.link].readback(actuator):
            sensors[name] = replace(readback, hold=True)
        else:
            log.warning('"%s" is not recorded. To log its commands, make it a sensor with hold = true.', name)
    return replace(rigfile, sensors=sensors, actuators={}, incumbents={}, applied={})
