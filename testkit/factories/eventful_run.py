"""A short run that passes through every mode, with sensors whose names look like markup."""

from numpy import nan

from shred_runtime.observers.base import observing
from shred_runtime.records.recorder import Recorder
from testkit.factories.sessions import pictured_bundle
from testkit.factories.supervisors import healthy, make_supervisor, observe, run_episode

HOSTILE = ("<script>alert(1)</script>", "=1+1", '"><img src=x onerror=alert(2)>')


def eventful():
    """60 readings. Steps 0 and 1 wait, 10 to 13 lack a sensor, 20 has a spike, and 30 to 39 lack all."""
    readings = healthy(60)
    readings[:2, 0] = readings[10:14, 1] = readings[30:40] = nan
    readings[20, 2] = 40
    return readings


def write_record(path, readings=None):
    """Record a run on these readings, by default the eventful ones, and return its ticks."""
    supervisor = make_supervisor(pictured_bundle(HOSTILE))
    recording = Recorder(path, supervisor, blocking=True)
    ticks = run_episode(supervisor, eventful() if readings is None else readings)
    with observing([recording]):
        observe(recording, ticks)
    return ticks
