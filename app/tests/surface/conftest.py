"""Fixtures for the tests of the public surface: what earlier releases offered is still offered.

The snapshots, and the telemetry in `../formats/1/`, were first written by commit bb14d27. Additions pass. A
removal, a rename, a changed default or type, or a newly required argument fails. The wording of help and
messages is no part of the promise. The results of the commands that need a board are checked in
`deploy/tests/boards/test_upgrade.py`. That of `demo` is left out, because it takes minutes.

To make a release's additions into promises, run this on the release, as root to include the board's commands:

    .venv/bin/python -m testkit.surface

It leaves a broken promise as it is stored, and never replaces a sample. A new command's options are found
unaided. Its result needs a test here, and a new training setting needs a value in `SETTINGS`.
"""

from pathlib import Path
from types import SimpleNamespace

import pytest

import shred_edge
from testkit.surface import Snapshot, key_types

PLANT = f"{Path(__file__).with_name('plant.py')}:Tray"
# A valid value of every training setting, which together make a small and quick policy for `PLANT`.
SETTINGS = {
    "by_component": False,
    "cell": "gru",
    "controls": ["control"],
    "decoder": [16],
    "energy": 0.999,
    "epochs": 150,
    "estimates": ["height"],
    "forecaster_hidden": 4,
    "forecaster_layers": 1,
    "hidden": 8,
    "jitter": {"pitch": 0.01},
    "layer_norm": False,
    "layers": 1,
    "period": 0.1,
    "ranks": {"height": 2},
    "recipe": "default",
    "relabel": True,
    "rounds": 2,
    "seed": 1,
    "sensors": ["pitch", "roll"],
    "skip": {"height": 0},
    "time": "none",
    "window": 2,
}


@pytest.fixture
def snapshot(pytestconfig):
    return lambda name: Snapshot(Path(__file__).parent / f"snapshots/{name}.json", pytestconfig)


@pytest.fixture(scope="module", autouse=True)
def no_worker_processes():
    """Starting them would take longer than the toy plant's episodes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LOKY_MAX_CPU_COUNT", "1")
        yield


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Data, a run and a bundle for `PLANT`, and what the functions that made them returned."""
    folder = tmp_path_factory.mktemp("made")
    data, run, bundle = folder / "data", folder / "run", folder / "tray.shred"
    returned = {
        "generate": shred_edge.generate(PLANT, data),
        "train": shred_edge.train(data, run, plant=PLANT, **SETTINGS),
        "export": shred_edge.export(run, bundle, plant=PLANT),
    }
    return SimpleNamespace(
        plant=PLANT, settings=SETTINGS, data=data, run=run, bundle=bundle, returned=returned
    )


@pytest.fixture
def check_printed(snapshot):
    return lambda command, result: snapshot("json_keys").check_subject(command, key_types(result))


@pytest.fixture
def check_returned(snapshot):
    return lambda function, result: snapshot("returned_keys").check_subject(function, key_types(result))
