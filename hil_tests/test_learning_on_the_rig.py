"""A clone of clean logs that fails alone is caught by a trip, and learns from those runs to hold the plant.

The runtime is a process of its own, in lockstep with the cart-pole over a pseudo-terminal.
"""

import json

import pytest

import shred_edge
from testkit.factories import cartpole
from testkit.infrastructure.devices import SerialDevice
from testkit.processes import Running
from testkit.scratch import ROOT

PLANT, RUNS, STEPS = f"{ROOT / 'examples/cartpole.py'}:CartPole", 4, 400


def run_on_the_rig(folder, bundle, record, seed):
    """Return the largest angle, and the ticks in each mode."""
    with SerialDevice(folder / "port") as device:
        (folder / "rig.toml").write_text(cartpole.RIG.format(port=device.path))

        def exchange(step, reading, incumbent):
            device.write(f"{reading[0]!r},{reading[1]!r},{incumbent!r}\n".encode())
            return float(device.read_until())

        with Running(
            "run", bundle, "--rig", folder / "rig.toml", "--lockstep", "--record", record, "--json"
        ) as run:
            run.await_log("Running")
            angles = cartpole.drive(exchange, seed, STEPS)
            return angles.max(), json.loads(run.interrupt())["modes"]


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_a_failing_clone_is_caught_and_holds_the_pole_within_three_rounds(tmp_path):
    logs, run, bundle = (
        cartpole.write_clean_logs(tmp_path / "logs", 5),
        tmp_path / "run",
        tmp_path / "policy.shred",
    )
    shred_edge.train(
        logs, run, sensors=cartpole.SENSORS, controls=["force"], encoder="window", max_weights=12_000
    )
    trips, ratios = [], []

    for number in range(4):
        shred_edge.export(run, bundle)
        ratios.append(shred_edge.score(bundle, plant=PLANT, episodes=20)["cost_ratio"])
        records = [tmp_path / f"{index}.{'csv' if index % 2 else 'mcap'}" for index in range(RUNS)]
        runs = [run_on_the_rig(tmp_path, bundle, path, 10 * number + i) for i, path in enumerate(records)]
        assert max(angle for angle, _ in runs) < cartpole.LOST_ANGLE
        trips.append(sum("fallback" in modes for _, modes in runs))
        if not trips[-1] or number == 3:
            break
        shred_edge.train(records, run, from_run=run)

    print(f"Runs that tripped: {trips}. Cost over the expert's, alone: {ratios}.")
    assert trips[0] > 0
    assert ratios[0] > 10
    assert trips[-1] == 0
    assert ratios[-1] < 1.5
