"""A program can stop `run` without a signal, which on Windows would kill it before any safe value."""

import json
import subprocess
import sys
from subprocess import PIPE

from testkit.factories.bench_bundle import bench_bundle
from testkit.factories.rigs import write_rig
from testkit.infrastructure.devices import TIMEOUT_S, repeating, until


def test_the_end_of_its_input_stops_it_with_the_safe_value_and_a_summary(device, tmp_path):
    rig = write_rig(tmp_path, {"port": device.path}, {"a": {}, "b": {}}, {"motor": {"safe": 7}})
    command = [sys.executable, "-m", "shred_edge", "run", bench_bundle(), "--rig", rig]
    with (
        subprocess.Popen([*command, "--json", "--until-eof"], stdin=PIPE, stdout=PIPE, stderr=PIPE) as run,
        repeating(lambda: device.write(b"0.25,-0.5\n"), 0.01),
    ):
        until(lambda: device.read_until() != b"7")
        summary, log = run.communicate(timeout=TIMEOUT_S)

    assert run.returncode == 0
    assert json.loads(summary)["ticks"] > 0
    assert device.read().split()[-1] == b"7"
    assert b'actuator "motor" has no min or max' in log
