"""Bundles and rig files for tests of flashing. They need no training: sensors `a` and `b`, a motor, 20 ms."""

import contextlib
import os
import time
from dataclasses import replace
from pathlib import Path

from shred_runtime.bundle.archive import Bundle, pack
from testkit.infrastructure.devices import until

POLICY = Path(__file__).parents[2] / "app/tests/formats/1/policy.shred"
SAFE = b"1.875"  # the motor's safe value, as the device receives it


def altered_bundle(path, wrong_golden=False, **manifest):
    """Write `POLICY` with other manifest fields, and optionally golden vectors that no engine can match."""
    bundle = Bundle.load(POLICY)
    coefficients = bundle.arrays("golden")["coefficients"] * (1.5 if wrong_golden else 1)
    members = {**bundle.members, **pack("golden", {"coefficients": coefficients})}
    replace(bundle, manifest=replace(bundle.manifest, **manifest), members=members).write(path)
    return path


def serial_rig(folder, port, safety="budget = inf"):
    """Write a rig file for one serial port. By default the loop never goes safe once it is in control."""
    (path := folder / "rig.toml").write_text(
        f'[links.daq]\nport = "{port}"\nboot = 0\ncolumns = 2\n'
        '[sensors]\na = { link = "daq", screen = false }\nb = { link = "daq", screen = false }\n'
        f'[actuators]\nmotor = {{ link = "daq", output = "control", safe = {SAFE.decode()} }}\n'
        f"[safety]\n{safety}\n"
    )
    return path


def await_control(device):
    """Send readings from a `SerialDevice` until it receives fresh commands that are not the safe value."""
    os.set_blocking(device.fileno(), False)
    device.read()
    lines = []

    def feed():
        with contextlib.suppress(BlockingIOError):
            os.write(device.fileno(), b"0.1,0.2\n")
        time.sleep(0.01)
        lines.extend(device.read().splitlines())

    until(lambda: len(lines) > 5 and SAFE not in lines[-5:], feed)


def await_safe(device):
    """Wait until the last command that a `SerialDevice` has received is the safe value."""
    until(lambda: device.read(0.05).endswith(SAFE + b"\n"))
