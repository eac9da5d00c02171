"""Virtual environments, built from the wheels in a parcel with no network, no pip and no python3-venv."""

import shutil
import zipfile
from pathlib import Path

from shred_common.errors import InputError
from shred_deploy.agent import platform_info
from shred_deploy.agent.subprocesses import run
from shred_deploy.shared.layout import COMPLETE


def wheels_in(parcel: zipfile.ZipFile) -> list[str]:
    return [name for name in parcel.namelist() if name.startswith("wheels/")]


def check_wheels(names: list[str]) -> None:
    """An archive may have been written for another kind of board."""
    from packaging.tags import sys_tags
    from packaging.utils import parse_wheel_filename

    ours = list(sys_tags())
    for name in (Path(name).name for name in names):
        if parse_wheel_filename(name)[3].isdisjoint(ours):
            raise InputError(
                f"{name} is for another kind of board: this Python takes {ours[0]}. "
                "Write the archive again, for this system. Nothing was changed."
            )
    if names and not _has_numpy(names) and not platform_info.target()["numpy"]:
        raise InputError("This board has no NumPy. Run: sudo apt install python3-numpy. Nothing was changed.")


def build(folder: Path, parcel: zipfile.ZipFile) -> None:
    names = wheels_in(parcel)
    sharing = [] if _has_numpy(names) else ["--system-site-packages"]
    run(platform_info.python(), "-I", "-m", "venv", "--without-pip", *sharing, folder)
    wheels = [Path(parcel.extract(name, folder)) for name in names]
    (pip,) = (wheel for wheel in wheels if wheel.name.startswith("pip-"))
    wheels.remove(pip)
    offline = ["--isolated", "--no-index", "--no-deps", "--no-cache-dir", "--disable-pip-version-check"]
    run(folder / "bin/python", "-I", pip / "pip", "install", *offline, "--ignore-installed", *wheels)
    shutil.rmtree(folder / "wheels")
    run("sync", "--file-system", folder)
    (folder / COMPLETE).touch()


def _has_numpy(names: list[str]) -> bool:
    return any(name.startswith("wheels/numpy-") for name in names)
