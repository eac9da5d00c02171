"""Options and fixtures for every part's tests."""

from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from testkit.commands import Cli
from testkit.devices import SerialDevice

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--pendulum", type=Path, help="a folder of the QUBE-Servo recordings")
    parser.addoption("--legacy-python", type=Path, help="a Python with tflite-runtime 2.14 and NumPy 1.26")
    parser.addoption("--no-skips", action="store_true", help="fail any test that would skip")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"Would have skipped: {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session")
def pendulum(request):
    """The recordings, in order."""
    folder = request.config.getoption("--pendulum")
    if not folder:
        pytest.skip(
            "needs the recordings of github.com/decargroup/closed_loop_koopman: "
            "put twelve qube_*.csv files in a folder, and pass --pendulum=FOLDER"
        )
    return sorted(folder.resolve().glob("qube_*.csv"))


@pytest.fixture(scope="session")
def legacy_python(request):
    python = request.config.getoption("--legacy-python")
    if not python:
        pytest.skip("needs tflite-runtime 2.14: run `make legacy`, then `make test` again")
    return python.absolute()


@pytest.fixture
def device(tmp_path):
    with SerialDevice(tmp_path / "port") as device:
        yield device


@pytest.fixture
def cli(capfd):
    """Runs `shred-edge` in this process."""
    return Cli(capfd)
