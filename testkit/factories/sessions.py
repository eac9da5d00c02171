"""A session in the test's own process, on a real broker, which ticks only when the test says."""

import contextlib
import functools
import json
from dataclasses import replace

import numpy as np

from shred_bridge.config.loader import load_rig
from shred_runtime.bundle.archive import pack
from shred_runtime.control.supervisor import Supervisor
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_runtime.session import Session
from testkit.factories.supervisors import NAMES, PERIOD_S, calibrated_bundle
from testkit.infrastructure.devices import TIMEOUT_S, Peer

POINTS = np.stack(np.meshgrid(np.arange(5.0), np.arange(3.0)), axis=-1).reshape(15, 2).astype(np.float32)


@functools.cache
def pictured_bundle(sensors=tuple(NAMES)):
    """The calibrated bundle, whose `state` is a vector at each of `POINTS`."""
    bundle = calibrated_bundle()
    members = {**bundle.members, **pack("points", {"2": POINTS})}
    return replace(bundle, manifest=replace(bundle.manifest, sensors=list(sensors)), members=members)


def make_session(folder, url, more="", bundle=None, lockstep=False, record=None):
    """A session whose readings come on the topic `in`, and commands on `motor`. `more` ends its rig file."""
    bundle = bundle or pictured_bundle()
    sensors = [
        f'{json.dumps(name)} = {{ link = "lab", topic = "in", field = "v[{index}]" }}'
        for index, name in enumerate(bundle.manifest.sensors)
    ]
    lines = ["[links.lab]", f'broker = "{url}"', 'status = "rig/status"', "[sensors]", *sensors]
    lines += ["[actuators]", 'motor = { link = "lab", topic = "motor" }', more]
    (folder / "rig.toml").write_text("\n".join(lines), encoding="utf-8")
    supervisor = Supervisor(load_verified_runner(bundle, "float32", "numpy"), load_rig(folder / "rig.toml"))
    return Session(supervisor, record, lockstep=lockstep)


@contextlib.contextmanager
def ticking(session, broker):
    """Open the session, and yield a function that publishes readings and makes one tick for each."""

    def tick(readings):
        for reading in np.asarray(readings).tolist():
            plant.publish("in", json.dumps({"v": [None if np.isnan(x) else x for x in reading]}))
            assert session.rig.wait(TIMEOUT_S)
            session.loop.tick(session.loop.ticks * PERIOD_S)

    with Peer(broker) as plant, session.opened():
        yield tick
