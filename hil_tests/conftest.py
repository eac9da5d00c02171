"""The `testbed` fixture, through which a test uses whatever board, cable and bundle pytest was given."""

import contextlib
from pathlib import Path

import pytest

from shred_deploy.desktop.ssh import Board
from shred_edge.hil.testbed import HilSetup
from shred_runtime.bundle.archive import Bundle
from shred_sim.hil.plant_io import Cable
from shred_sim.registry import PLANTS
from testkit.factories.gyre import gyre_bundle
from testkit.infrastructure.mosquitto import Mosquitto


class Testbed:
    """Where to run the controller, and which bundle. By default: this machine, and the demo's policy."""

    def __init__(self, options):
        self.host, self.max_ratio, self._options = options.board, options.max_ratio, options
        self.own_plant = options.plant

    def bundle(self):
        return self._options.bundle or gyre_bundle()

    def plant(self):
        """The name of the plant that the bundle was trained for, or None."""
        return (Bundle.load(self.bundle()).manifest.provenance.get("plant") or {}).get("name")

    def simulated_bundle(self):
        """The bundle's path. Skips the test if there is no simulator for it."""
        if self.plant() not in PLANTS and not self.own_plant:
            pytest.skip("needs a simulator for this bundle: name it with --plant=FILE.py:NAME")
        return self.bundle()

    def setup(self, link, **more):
        """A `HilSetup` for this link. Skips the test if that needs a cable which was not named."""
        options = self._options
        if self.host and link == "serial" and not options.serial:
            pytest.skip("needs a serial cable to the board: name its ends with --serial and --board-serial")
        config = options.ssh_config and Path(options.ssh_config)
        board = self.host and Board(self.host, config, options.board_python or "")
        cable = options.serial and Cable(options.serial, options.board_serial, options.baud)
        return HilSetup(link, broker=options.broker, board=board, cable=cable, **more)

    def arguments(self, link):
        """The options of `shred-edge hil` that give the same setup."""
        setup, words = self.setup(link), ["--link", link]
        values = {
            "--broker": setup.broker,
            "--board": self.host,
            "--ssh-config": self._options.ssh_config,
            "--python": self._options.board_python,
            "--plant": self.own_plant,
        }
        for option, value in values.items():
            if value:
                words += [option, value]
        if setup.cable:
            words += ["--serial", *setup.cable[:2], "--baud", setup.cable.baud]
        return words

    @contextlib.contextmanager
    def real_broker(self):
        """Yield the URL of the broker that was named, or else of a Mosquitto started for the test."""
        if self._options.broker:
            yield self._options.broker
        else:
            with Mosquitto() as broker:
                yield broker.url


@pytest.fixture(scope="session")
def testbed(request):
    return Testbed(request.config.option)


def pytest_collection_modifyitems(config, items):
    """If a board or a bundle is named, run only the tests that use it."""
    if config.option.board or config.option.bundle:
        config.hook.pytest_deselected(items=[item for item in items if "testbed" not in item.fixturenames])
        items[:] = [item for item in items if "testbed" in item.fixturenames]
