"""Build a virtual environment from the wheels in a release archive.

The board needs no network, no pip and no python3-venv: pip is one of the wheels, and is run from there.
"""

import shutil
import zipfile
from pathlib import Path

from shred_common.errors import InputError
from shred_deploy.agent import platform_info
from shred_deploy.agent.subprocesses import run
from shred_deploy.shared.layout import COMPLETE


def wheels_in(archive: zipfile.ZipFile) -> list[str]:
    """The names of the archive's members that are wheels."""
    return [name for name in archive.namelist() if name.startswith("wheels/")]


def check_wheels(names: list[str]) -> None:
    """Raise InputError unless these wheels will run here. An offline archive may be for another board."""
    from packaging.tags import sys_tags
    from packaging.utils import parse_wheel_filename

    supported = list(sys_tags())
    for name in (Path(name).name for name in names):
        if parse_wheel_filename(name)[3].isdisjoint(supported):
            raise InputError(
                f"{name} is for another kind of board: this Python takes {supported[0]}. "
                "Write the archive again, for this system. Nothing was changed."
            )
    if names and not _has_numpy(names) and not platform_info.target()["numpy"]:
        raise InputError("This board has no NumPy. Run: sudo apt install python3-numpy. Nothing was changed.")


def build(folder: Path, archive: zipfile.ZipFile) -> None:
    """Create the environment, and mark it complete once it is on the disk.

    With no NumPy among the wheels, as for 32-bit ARM, the environment uses the system's packages.
    """
    names = wheels_in(archive)
    site_options = [] if _has_numpy(names) else ["--system-site-packages"]
    run(platform_info.python(), "-I", "-m", "venv", "--without-pip", *site_options, folder)
    wheels = [Path(archive.extract(name, folder)) for name in names]
    (pip,) = (wheel for wheel in wheels if wheel.name.startswith("pip-"))
    wheels.remove(pip)
    offline = ["--isolated", "--no-index", "--no-deps", "--no-cache-dir", "--disable-pip-version-check"]
    run(folder / "bin/python", "-I", pip / "pip", "install", *offline, "--ignore-installed", *wheels)
    shutil.rmtree(folder / "wheels")
    run("sync", "--file-system", folder)
    (folder / COMPLETE).touch()


def _has_numpy(names: list[str]) -> bool:
    return any(name.startswith("wheels/numpy-") for name in names)
