"""Any bundle, with or without a simulator, gives the same commands on the target as in this process."""

import numpy as np
import pytest

from shred_common.metrics import relative_l2
from shred_edge.hil.testbed import open_testbed
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.supervisor import Supervisor, TickInput
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_sim.faults import Sample


@pytest.mark.parametrize("link", ["serial", "mqtt"])
def test_over_links_the_commands_are_those_of_the_numpy_reference(testbed, link):
    bundle = Bundle.load(testbed.bundle())
    readings, manifest = bundle.arrays("golden")["readings"], bundle.manifest
    supervisor = Supervisor(load_verified_runner(bundle, "float32", "numpy"))
    ticks = [
        supervisor.step(TickInput(step * manifest.period_s, row))
        for step, row in enumerate(readings.tolist())
    ]
    expected = np.array([tick.commands[manifest.controls[0].name] for tick in ticks])

    setup = testbed.setup(link, precision="float32")
    with open_testbed(bundle, setup) as opened, opened.connected() as (exchange, runtime):
        commands = np.array([exchange(Sample(step, row)) for step, row in enumerate(readings)])
        counts = runtime.stop()

    assert counts["ticks"] == len(readings)
    assert counts["modes"]["live"] > 0
    assert relative_l2(expected, commands) <= 2 * manifest.variants["float32"].tolerance
