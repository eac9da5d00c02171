"""Fixtures for the tests on a board. All share one container, and each must leave it fit to be flashed."""

import contextlib
import logging

import pytest

from testkit.factories.releases import POLICY, await_control, serial_rig
from testkit.infrastructure.cable import cable
from testkit.infrastructure.container import Container
from testkit.infrastructure.devices import SerialDevice, until

RIG_PORT, CABLE_PORT = "/dev/ttyACM0", "/dev/serial0"


class Lab:
    """A board, a serial device wired to it, and a cable from the board to this machine.

    `lab("status")` runs that command against the board, and returns its `--json` result.
    """

    def __init__(self, board, device, cable_end, folder):
        self.board, self.device, self.cable_end = board, device, cable_end
        self.rig, self.cli = serial_rig(folder, RIG_PORT), None

    def __call__(self, command, *options):
        return self.cli.json(command, *self.board.address, *options)

    def flash_arguments(self, *options, bundle=POLICY, rig=None):
        return ["flash", bundle, *self.board.address, "--rig", rig or self.rig, "--probation", 0.5, *options]

    def flash(self, *options, **files):
        return self.cli.json(*self.flash_arguments(*options, **files))

    def failed_flash(self, *options, status=1, **files):
        """Flash, expecting that exit status, and return standard error."""
        return self.cli(*self.flash_arguments(*options, **files), status=status).err

    def pid(self):
        return int(self.board.run("systemctl", "show", "--value", "-p", "MainPID", "shred-edge").stdout)

    def assert_controlling(self, release):
        """Check that this release is running, past probation, and answering the device's readings."""
        await_control(self.device)
        status = self("status")
        assert (status["running"], status["release"], status["probation"]) == (True, release, False)

    def await_idle(self):
        """Wait until neither an agent nor the probation monitor is at work."""
        self.board.run("flock", "/run/shred-edge.lock", "true")
        until(lambda: "shred-edge-trial" not in self.board.run("systemctl", "list-units").stdout)

    @contextlib.contextmanager
    def at_stage(self, message, action):
        """Call `action` when a flash logs `message`, before the desktop can do any more."""
        handler, reached = logging.Handler(), []

        def emit(record):
            if message in record.getMessage():
                reached.append(1)
                action()

        handler.emit = emit
        logging.getLogger().addHandler(handler)
        try:
            yield
        finally:
            logging.getLogger().removeHandler(handler)
        assert reached == [1]


@pytest.fixture(scope="session")
def _lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    with (
        SerialDevice(folder / "device") as device,
        cable(folder) as (near, far),
        Container({RIG_PORT: device.path, CABLE_PORT: far}) as board,
    ):
        yield Lab(board, device, near, folder)


@pytest.fixture
def lab(_lab, cli):
    _lab.cli = cli
    yield _lab
    print(_lab.board.run("journalctl", "--lines=40").stdout)  # for pytest to show if the test fails


@pytest.fixture
def old(lab):
    """The name of a release that is controlling the device."""
    status = lab("status")
    rig = lab.board.path("/opt/shred-edge/current/private/rig.toml")
    if not (status["running"] and rig.read_bytes() == lab.rig.read_bytes()):
        status = lab.flash()
    await_control(lab.device)
    return status["release"]
