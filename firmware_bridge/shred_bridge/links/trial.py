"""Open one link for a moment, only to read its sensors. This serves `doctor` and `sniff`."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from shred_bridge.channels import Sensor
from shred_bridge.drop_counter import QuietDropCounter
from shred_bridge.links.base import LinkContext
from shred_bridge.links.manager import LinkManager
from shred_bridge.links.settings import LinkSettings
from shred_common.errors import InputError


@dataclass
class Trial:
    """What a link gave."""

    values: dict[str, float] = field(default_factory=dict)  # raw, by sensor. NaN: reported as missing
    dropped: list[str] = field(default_factory=list)  # the first drop of each kind, with its cause and fix
    fault: str = ""  # why the link is not open

    def add(self, report: Mapping[str, float]) -> None:
        """Keep these values. A missing one never replaces a good one."""
        for name, value in report.items():
            self.values[name] = self.values.get(name, value) if math.isnan(value) else value


def try_link(settings: LinkSettings, sensors: Sequence[Sensor], duration_s: float) -> Trial:
    """Listen until every sensor has reported, the link fails, or the time is up. No command is sent."""
    trial, drops = Trial(), QuietDropCounter(settings.name)
    period_s = duration_s  # a device that is asked is then asked once, with a generous timeout
    try:
        link = settings.build(LinkContext(sensors, [], {}, period_s, False, False, trial.add, drops))
    except InputError as error:
        return Trial(fault=str(error))
    manager = LinkManager([link], Path(), lockstep=False, log_faults=False)
    with contextlib.suppress(InputError):  # a refusal, which is among the faults
        manager.start()
        manager.run_until(lambda: bool(manager.faults) or len(trial.values) == len(sensors), duration_s)
    trial.fault = str(manager.faults.get(link, ""))
    manager.stop()
    trial.dropped = list(drops.examples.values())
    return trial
