"""Files written by every earlier format version still work.

The stored files are never made again: a new version gets a new folder.
"""

from pathlib import Path

import pytest

import shred_edge
from shred_bridge.config import loader
from shred_data.formats import npz
from shred_runtime.bundle import manifest
from shred_runtime.records import mcap
from shred_train import run_folder

STORED = Path(__file__).parent / "formats"
WHOLE = sorted(bundle.parent for bundle in STORED.glob("*/policy.shred"))  # only records have a version 3
every_version = pytest.mark.parametrize("folder", WHOLE, ids=lambda folder: folder.name)


def test_the_newest_version_of_every_format_is_stored():
    newest = max(loader.VERSION, mcap.FORMAT, manifest.FORMAT, npz.FORMAT, run_folder.FORMAT)

    assert {folder.name for folder in STORED.iterdir()} == {str(version + 1) for version in range(newest)}


@every_version
@pytest.mark.parametrize("record", ["record.csv", "record.mcap"])
def test_a_bundle_and_rig_file_still_give_the_recorded_commands(cli, folder, record, tmp_path):
    rig = ["--rig", folder / "rig.toml"] if record.endswith(".csv") else []

    result = cli.json(
        "replay",
        folder / "policy.shred",
        folder / record,
        *rig,
        "--precision",
        "float32",
        "--out",
        tmp_path / "out.csv",
    )

    assert {"waiting", "live", "partial", "blind", "safe"} == result["modes"].keys()
    assert result["differences"]["motor"]["largest"] < 1e-4


@pytest.mark.parametrize("record", ["record.csv", "record.mcap"])
def test_a_record_of_a_shared_rig_still_gives_its_commands(cli, record, tmp_path):
    rig = ["--rig", STORED / "3/rig.toml"] if record.endswith(".csv") else []
    options = ["--precision", "float32", "--out", tmp_path / "out.csv", *rig]

    result = cli.json("replay", STORED / "2/policy.shred", STORED / "3" / record, *options)

    assert {"shadow", "live", "fallback", "safe"} <= result["modes"].keys()
    assert result["differences"]["motor"]["largest"] < 1e-4


@every_version
def test_a_run_folder_still_exports_to_a_bundle_that_scores_the_same(folder, tmp_path):
    shred_edge.export(folder / "run", tmp_path / "again.shred")

    stored, again = (
        shred_edge.evaluate(bundle, folder / "demonstration.npz", precision="float32")["errors"]["control"]
        for bundle in (folder / "policy.shred", tmp_path / "again.shred")
    )

    assert stored["relative_l2"] < 0.2
    assert again == pytest.approx(stored, rel=1e-3)
