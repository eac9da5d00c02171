"""The package as users get it: installed outside the checkout. It downloads, so `make test` leaves it out."""

import csv
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from testkit.factories.gyre import gyre_bundle
from testkit.factories.logs import trained
from testkit.factories.rigs import write_rig
from testkit.infrastructure.devices import SerialDevice

ROOT = Path(__file__).parents[1]
torch.set_num_threads(1)  # idle threads would busy-wait on the core that lint is using


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    dist = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "--outdir", dist, ROOT], check=True)
    return {"wheel": next(dist.glob("*.whl")).as_uri(), "git": f"git+{ROOT.as_uri()}"}


def install(folder, requirement):
    """Install the requirement in a new virtual environment, and return the path of its `shred-edge`."""
    subprocess.run([sys.executable, "-m", "venv", folder / "env"], check=True)
    pip = [folder / "env/bin/pip", "install", "--quiet", "--no-compile", "-c", ROOT / "constraints.txt"]
    subprocess.run([*pip, requirement], check=True)
    return folder / "env/bin/shred-edge"


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_plain_package_replays_and_runs_without_torch(sources, source, tmp_path):
    command, bundle = install(tmp_path, sources[source]), trained() / "policy.shred"
    installed = {path.name for path in tmp_path.glob("env/lib/*/site-packages/*")}
    assert "shred_edge" in installed
    assert not installed & {"torch", "scipy", "matplotlib"}

    (tmp_path / "log.csv").write_text("a,b\n0.5,0.25\n")
    subprocess.run([command, "replay", bundle, "log.csv", "--out", "out.csv"], check=True, cwd=tmp_path)
    (row,) = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    replayed = float(row["u"])

    with SerialDevice(tmp_path / "port") as device:
        rig = write_rig(tmp_path, {"port": device.path}, {"a": {}, "b": {}}, {"u": {}})
        arguments = [command, "run", bundle, "--rig", rig, "--lockstep"]
        with subprocess.Popen(arguments, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
            try:
                assert any("Running" in line for line in process.stderr)
                device.write(b"0.5,0.25\n")
                assert float(device.read_until()) == pytest.approx(replayed, rel=1e-6)
            finally:
                process.send_signal(signal.SIGTERM)
    assert process.returncode == 0

    refusal = subprocess.run([command, "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert refusal.returncode == 2
    assert "[desktop]" in refusal.stderr


@pytest.mark.timeout(1200)
def test_the_desktop_extra_runs_the_demo(sources, tmp_path):
    command = install(tmp_path, f"shred-edge[desktop] @ {sources['wheel']}")

    start = time.monotonic()
    result = json.loads(subprocess.check_output([command, "demo", "--json"], cwd=tmp_path))

    gyre_bundle(lambda folder: shutil.copy(tmp_path / "demo/policy.shred", folder))
    print(f"The demo took {time.monotonic() - start:.0f} s:", json.dumps(result))
    assert {"data", "policy.shred", "report.html"} <= {path.name for path in (tmp_path / "demo").iterdir()}
    assert result["healthy"]["cost_ratio"] <= 1.10
    assert result["healthy"]["worst_cost_ratio"] <= 1.25
    assert result["failing"]["lost_share"] == pytest.approx(0.5, abs=0.05)
    assert result["failing"]["cost_ratio"] <= 1.10 * result["healthy"]["cost_ratio"]
