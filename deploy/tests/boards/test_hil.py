"""A flashed board closes the loop with the simulator, and goes back to its own work."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from testkit.factories.gyre import gyre_bundle
from testkit.infrastructure.devices import until

ROOT = Path(__file__).parents[3]


@pytest.mark.timeout(1200)
def test_the_hil_tests_close_the_loop_on_the_board_and_put_back_what_was_running(lab, old):
    named = ["--board", lab.board.host, f"--ssh-config={lab.board.ssh_config}", f"--bundle={gyre_bundle()}"]
    named += [f"--serial={lab.cable_end}", "--board-serial=/dev/serial0"]
    before = lab("status")["releases"]

    done = subprocess.run(
        [sys.executable, "-m", "pytest", "hil_tests", "--no-skips", "-v", *named],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )

    assert done.returncode == 0, done.stdout
    assert "test_the_policy_costs_little_more_than_the_expert[serial-int8] PASSED" in done.stdout
    assert "Stopped after 50 ticks (50 live" in json.dumps(lab("logs", "--lines", 1000))
    lab.assert_controlling(old)
    assert lab("status")["releases"] == before


def test_a_board_that_loses_its_simulator_goes_back_to_its_own_release(lab, old):
    command = ["hil", gyre_bundle(), "--link", "mqtt", "--real-time", "--board", *lab.board.address]
    with subprocess.Popen([sys.executable, "-m", "shred_edge", *command]) as hil:
        try:
            until(lambda: (status := lab("status"))["release"] != old and status["mode"] == "live")
        finally:
            hil.kill()

    lab.await_idle()
    lab.assert_controlling(old)
