"""Log a rig to a CSV file while another controller drives it. That controller is the expert to imitate."""

import csv
import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import TypedDict

import numpy as np

from shred_bridge.channels import Sensor
from shred_bridge.config.model import RigFile
from shred_bridge.passive_sampler import PassiveSampler
from shred_bridge.rig import Rig
from shred_common.atomic import new_file
from shred_common.errors import InputError, ShredError
from shred_data.tables.column_names import escape_formula
from shred_runtime.realtime.signals import on_stop

log = logging.getLogger(__name__)


class RecordingSummary(TypedDict):
    """What `record --json` prints."""

    rows: int
    missing: dict[str, int]  # for each column, the number of rows with no value
    dropped: dict[str, dict[str, int]]  # as `Rig.dropped`


def record_rig(rigfile: RigFile, out: Path, period_s: float, duration_s: float) -> RecordingSummary:
    """Write one row a period, until `duration_s` has passed or a signal stops it. No command is sent.

    The columns are the time, each sensor, and each actuator whose commands can be read from a broker.

    Raises:
        InputError: A channel is named "time", or a link is refused.
        ShredError: No reading came. An existing `out` is then left as it was.
    """
    rigfile = _with_commands_as_sensors(rigfile)
    names = list(rigfile.sensors)
    if "time" in map(str.casefold, names):
        raise InputError(f'{rigfile.path}: "time" is the name of the first column. Rename that channel.')
    rows, missing = 0, np.zeros(len(names), int)
    with (
        new_file(out) as scratch,
        scratch.open("w", encoding="utf-8", newline="") as file,
        Rig(rigfile, names, {}, period_s) as rig,
    ):
        sampler = PassiveSampler(rig, period_s, duration_s)
        on_stop(sampler.stop)
        log.info("Recording %s. Ctrl-C ends it.", ", ".join(names))
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(escape_formula, ["time", *names]))
        for time_s, reading in sampler.rows():
            cells = ["" if math.isnan(value) else repr(value) for value in reading.tolist()]
            writer.writerow([f"{time_s:.12g}", *cells])
            rows += 1
            missing += np.isnan(reading)
        if not rows:
            raise ShredError(
                f"{rigfile.path}: no readings came, so nothing was written. Try `shred-edge sniff`."
            )
    return {"rows": rows, "missing": dict(zip(names, missing.tolist(), strict=True)), "dropped": rig.dropped}


def _with_commands_as_sensors(rigfile: RigFile) -> RigFile:
    """Replace each MQTT actuator by a sensor on its topic, to log the other controller's commands."""
    sensors = dict(rigfile.sensors)
    for name, actuator in rigfile.actuators.items():
        if actuator.topic and actuator.template is None and actuator.encoding == "json":
            sensors[name] = Sensor(name, actuator.link, actuator.topic, hold=True)
        else:
            log.warning('"%s" is not recorded. To log its commands, make it a sensor with hold = true.', name)
    return replace(rigfile, sensors=sensors, actuators={})
