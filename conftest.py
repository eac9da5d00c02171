"""Options and fixtures for every part's tests."""

from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from testkit.commands import Cli
from testkit.infrastructure.devices import SerialDevice

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


collect_ignore = ["deploy/tests/boards"]  # unless it is named, as `make test-board` does
# Each of these files begins by training for minutes. Started first, they keep both of two workers busy.
RUN_FIRST = ("test_closed_loop.py", "test_docs.py")


def pytest_addoption(parser):
    group = parser.getgroup("testbed", "where hil_tests runs the controller (see docs/guides/hil.md)")
    group.addoption("--board", metavar="[USER@]HOST", help="run the controller on this board")
    group.addoption("--ssh-config", metavar="FILE", help="an SSH config file for that board")
    group.addoption("--board-python", metavar="PATH", help="the board's interpreter, if python3 is too old")
    group.addoption("--serial", metavar="PORT", help="this machine's end of a serial cable to the board")
    group.addoption(
        "--board-serial", metavar="PORT", default="/dev/serial0", help="the board's end of the cable"
    )
    group.addoption("--baud", type=int, default=115200, help="the baud rate of the cable")
    group.addoption("--broker", metavar="URL", help="a broker that both machines reach")
    group.addoption("--bundle", type=Path, help="a bundle to test, in place of the demo's policy")
    group.addoption("--plant", metavar="FILE.py:NAME", help="the bundle's simulator, if not built in")
    group.addoption(
        "--max-ratio", type=float, default=1.25, help="the highest cost allowed, over the expert's"
    )
    parser.addoption("--pendulum", type=Path, help="a folder of the QUBE-Servo recordings")
    parser.addoption("--peers", type=Path, help="a folder of other projects' code, to test against")
    parser.addoption("--legacy-python", type=Path, help="a Python with tflite-runtime 2.14 and NumPy 1.26")
    parser.addoption("--no-skips", action="store_true", help="fail any test that would skip")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in RUN_FIRST)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """With --no-skips, report a skipped test as failed."""
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"Would have skipped: {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session")
def pendulum(request):
    """The paths of the rotary pendulum's recordings, in order."""
    folder = request.config.getoption("--pendulum")
    if not folder:
        pytest.skip(
            "needs the recordings of github.com/decargroup/closed_loop_koopman: "
            "put twelve qube_*.csv files in a folder, and pass --pendulum=FOLDER"
        )
    return sorted(folder.resolve().glob("qube_*.csv"))


@pytest.fixture(scope="session")
def peers(request):
    """The folder that holds checkouts of other projects, such as TCLab-sketch."""
    folder = request.config.getoption("--peers")
    if not folder:
        pytest.skip("needs github.com/jckantor/TCLab-sketch: clone it into a folder, and pass --peers=FOLDER")
    return folder.resolve()


@pytest.fixture(scope="session")
def legacy_python(request):
    """The path of an interpreter with an older board's libraries."""
    python = request.config.getoption("--legacy-python")
    if not python:
        pytest.skip("needs tflite-runtime 2.14: run `make legacy`, then `make test` again")
    return python.absolute()


@pytest.fixture
def device(tmp_path):
    """A serial device at the far end of a pseudo-terminal."""
    with SerialDevice(tmp_path / "port") as device:
        yield device


@pytest.fixture
def cli(capfd):
    """A callable that runs `shred-edge` in this process."""
    return Cli(capfd)
