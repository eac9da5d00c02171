"""The testbed that the options name, so that no test has to."""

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
    def __init__(self, options):
        self.host, self.max_ratio, self._options = options.board, options.max_ratio, options
        self.own_plant = options.plant

    def bundle(self):
        return self._options.bundle or gyre_bundle()

    def plant(self):
        return (Bundle.load(self.bundle()).manifest.provenance.get("plant") or {}).get("name")

    def simulated_bundle(self):
        if self.plant() not in PLANTS and not self.own_plant:
            pytest.skip("needs a simulator for this bundle: name it with --plant=FILE.py:NAME")
        return self.bundle()

    def setup(self, link, **more):
        options = self._options
        if self.host and link == "serial" and not options.serial:
            pytest.skip("needs a serial cable to the board: name its ends with --serial and --board-serial")
        config = options.ssh_config and Path(options.ssh_config)
        board = self.host and Board(self.host, config, options.board_python or "")
        cable = options.serial and Cable(options.serial, options.board_serial, options.baud)
        return HilSetup(link, broker=options.broker, board=board, cable=cable, **more)

    def arguments(self, link):
        """The same, for `shred-edge hil`."""
        setup, words = self.setup(link), ["--link", link]
        named = {"--broker": setup.broker, "--board": self.host, "--ssh-config": self._options.ssh_config}
        for option, value in {
            **named,
            "--python": self._options.board_python,
            "--plant": self.own_plant,
        }.items():
            words += [option, value] if value else []
        return words + (["--serial", *setup.cable[:2], "--baud", setup.cable.baud] if setup.cable else [])

    @contextlib.contextmanager
    def real_broker(self):
        if self._options.broker:
            yield self._options.broker
        else:
            with Mosquitto() as broker:
                yield broker.url


@pytest.fixture(scope="session")
def testbed(request):
    return Testbed(request.config.option)


def pytest_collection_modifyitems(config, items):
    """With a board or a bundle named, a test that would not use it has nothing to say."""
    if config.option.board or config.option.bundle:
        config.hook.pytest_deselected(items=[item for item in items if "testbed" not in item.fixturenames])
        items[:] = [item for item in items if "testbed" in item.fixturenames]
