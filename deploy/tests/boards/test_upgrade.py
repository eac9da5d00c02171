"""A board flashed by the first release is managed, upgraded and rolled back by today's commands.

`json_keys.json` holds the keys that the board's commands print with `--json`, first written by that release.
`python -m testkit.surface` adds new keys to it.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import shred_edge
from testkit import requirements
from testkit.factories.releases import await_safe
from testkit.surface import ROOT, Snapshot, key_types

FIRST_RELEASE = "bb14d27"


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """A folder in which the first release is installed, with its own metadata."""
    git, folder = (
        [requirements.tool("git", "git"), "-c", f"safe.directory={ROOT}"],
        tmp_path_factory.mktemp("first"),
    )
    source, site = folder / "source.tar", folder / "site"
    archiving = [*git, "archive", "--prefix=source/", f"--output={source}", FIRST_RELEASE]
    if (archived := subprocess.run(archiving, cwd=ROOT, capture_output=True, text=True)).returncode:
        pytest.skip(f"needs commit {FIRST_RELEASE}, in a clone with its history: {archived.stderr.strip()}")
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "-t", site, source], check=True
    )
    return site


@pytest.fixture
def empty_lab(lab):
    """The lab with nothing installed, so that the first release writes the unit. It is cleared afterwards."""
    lab("uninstall", "--records")
    yield lab
    lab("uninstall", "--records")


def sources(package):
    return {path.relative_to(package): path.read_bytes() for path in package.rglob("*.py")}


def assert_controlling_with(lab, release, package):
    """Check that the service drives the device, from an environment whose `shred_edge` is `package`."""
    lab.assert_controlling(release)
    environment = lab.board.run("realpath", "/opt/shred-edge/current/env").stdout.strip()
    (installed,) = lab.board.path(environment).glob("lib/*/site-packages/shred_edge")
    assert f"{environment}/" in lab.board.run("cat", f"/proc/{lab.pid()}/maps").stdout
    assert sources(installed) == sources(package)
    assert lab.board.run(f"{environment}/bin/shred-edge", "--version").stdout.startswith("shred-edge ")


def test_a_board_flashed_by_the_first_release_is_upgraded_and_rolled_back(
    released, empty_lab, tmp_path, pytestconfig
):
    lab, snapshot = empty_lab, Snapshot(Path(__file__).with_name("json_keys.json"), pytestconfig)
    old_code, new_code = released / "shred_edge", Path(shred_edge.__file__).parent

    def checked(command, result):
        keys = key_types(result)
        keys.pop("unheard[]", None)  # the list is empty if a reading was still waiting in the port
        snapshot.check_subject(command, keys)
        return result

    def ask(command, *options):
        return checked(command, lab(command, *options))

    flashing = [sys.executable, "-m", "shred_edge", *map(str, lab.flash_arguments())]
    subprocess.run(flashing, check=True, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(released)})
    old = lab("status")["release"]
    assert_controlling_with(lab, old, old_code)

    # Today's commands, on the old release.
    assert ask("status")["running"]
    assert ask("resume")["running"]
    assert ask("logs")["entries"]
    findings = {finding["check"]: finding["state"] for finding in ask("doctor")["findings"]}
    assert (findings["interpreter"], findings["port"], findings["service"]) == ("ok", "ok", "ok")
    assert not ask("stop")["running"]
    await_safe(lab.device)
    (record,) = ask("fetch", "--out", tmp_path / "records")["records"]
    assert Path(record["path"]).stat().st_size == record["bytes"] > 0
    assert ask("start")["running"]
    lab.assert_controlling(old)

    new = checked("flash", lab.flash())["release"]
    assert new != old
    assert_controlling_with(lab, new, new_code)

    assert ask("rollback")["release"] == old
    assert_controlling_with(lab, old, old_code)

    lab.board.reboot()
    assert_controlling_with(lab, old, old_code)

    checked("flash --archive", lab.flash("--archive", tmp_path / "release.pyz"))
    assert ask("uninstall")["removed"]
    await_safe(lab.device)
