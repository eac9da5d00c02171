import csv
import logging
import math
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from shred_bridge.channels import Sensor
from shred_bridge.config.loader import load_rig
from shred_bridge.config.model import RigFile
from shred_bridge.passive_sampler import PassiveSampler
from shred_bridge.rig import Rig
from shred_common.atomic import new_file
from shred_common.errors import InputError, ShredError
from shred_data.tables.column_names import escape_formula
from shred_edge.cli.options.common import add_json, refuse_to_overwrite, seconds, show
from shred_runtime.realtime.signals import on_stop

log = logging.getLogger(__name__)


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--rig", type=Path, required=True, metavar="RIG.toml", help="how the bench is wired")
    parser.add_argument("--period", type=seconds, required=True, metavar="SECONDS", help="between rows")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.csv", help="the file to write")
    parser.add_argument("--seconds", type=seconds, default=math.inf, help="how long (default: until Ctrl-C)")
    add_json(parser)


def main(args: Namespace) -> None:
    rigfile = _with_commands_as_sensors(load_rig(args.rig))
    names = list(rigfile.sensors)
    if "time" in map(str.casefold, names):
        raise InputError(f'{args.rig}: "time" is the name of the first column. Rename that channel.')
    refuse_to_overwrite(args.out, args.rig)
    rows, missing = 0, np.zeros(len(names), int)
    with (
        new_file(args.out) as scratch,
        scratch.open("w", encoding="utf-8", newline="") as file,
        Rig(rigfile, names, {}, args.period) as rig,
    ):
        sampler = PassiveSampler(rig, args.period, args.seconds)
        on_stop(sampler.stop)
        log.info("Recording %s. Ctrl-C ends it.", ", ".join(names))
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(escape_formula, ["time", *names]))
        for time_s, reading in sampler.rows():
            writer.writerow([f"{time_s:.12g}", *("" if math.isnan(v) else repr(v) for v in reading.tolist())])
            rows, missing = rows + 1, missing + np.isnan(reading)
        if not rows:
            raise ShredError(f"{args.rig}: no readings came, so nothing was written. Try `shred-edge sniff`.")
    gaps = dict(zip(names, missing.tolist(), strict=True))
    notes = "".join(f" {name} is missing from {count}." for name, count in gaps.items() if count)
    show(args, {"rows": rows, "missing": gaps, "dropped": rig.dropped}, f"{args.out}: {rows} rows.{notes}")


def _with_commands_as_sensors(rigfile: RigFile) -> RigFile:
    """What another controller tells an actuator can be overheard on its topic, and stands until replaced."""
    sensors = dict(rigfile.sensors)
    for name, actuator in rigfile.actuators.items():
        if actuator.topic and actuator.template is None and actuator.encoding == "json":
            sensors[name] = Sensor(name, actuator.link, actuator.topic, hold=True)
        else:
            log.warning('"%s" is not recorded. To log its commands, make it a sensor with hold = true.', name)
    return replace(rigfile, sensors=sensors, actuators={})
