"""The wheels that a board needs, gathered on the desktop.

pip fetches them, so that the user's index and proxy apply. It is not left to follow dependencies, since it
would evaluate their markers for the desktop.
"""

import hashlib
import logging
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from email import message_from_bytes
from importlib import metadata
from pathlib import Path
from zipfile import ZipFile

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name, parse_wheel_filename

from shred_common.atomic import new_folder
from shred_common.errors import InputError, ShredError
from shred_deploy.desktop.pack_code import DISTRIBUTION
from shred_deploy.desktop.targets import Target

LITERT, NUMPY = "ai-edge-litert", "numpy"
TFLITE_RUNTIME = ["tflite-runtime>=2.14", "numpy<2"]  # it does not say that it breaks under NumPy 2
NEEDLESS = {
    "mcap": {"lz4", "zstandard"}
}  # they have no wheels for 32-bit ARM, and records are not compressed
MARKER = "gathered"

log = logging.getLogger(__name__)


class NoWheel(ShredError):
    """The index answered, and has nothing for this board."""


class Wheels:
    """`engine`: `auto` takes the first of LiteRT, tflite-runtime and NumPy alone that the board can have."""

    def __init__(self, target: Target, engine: str = "auto") -> None:
        if engine == "onnxruntime-gpu":
            raise InputError(
                "flash cannot install onnxruntime-gpu, since each JetPack needs a build of its own. Leave "
                "out --engine, or install it and shred-edge on the board yourself, and use `shred-edge run`."
            )
        self._target, self._engine = target, engine
        self._declared = metadata.requires(DISTRIBUTION) or []
        self.key = hashlib.sha256(repr([target, engine, self._declared]).encode()).hexdigest()[:16]

    def gather(self, afresh: bool = False) -> list[Path]:
        """They are kept, so that the next flash of such a board needs no index."""
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "shred-edge", "wheels")
        if afresh or not (cache / self.key / MARKER).exists():
            log.info("Gathering wheels for Python %s on %s.", self._target.python, self._target.machine)
            with (
                new_folder(cache / self.key, MARKER, "*.whl") as folder,
                tempfile.TemporaryDirectory() as room,
            ):
                for wheel in self._choose(Path(room)):
                    shutil.copy(wheel, folder)
                (folder / MARKER).touch()
        return sorted((cache / self.key).glob("*.whl"))

    def _choose(self, room: Path) -> Iterable[Path]:
        declared = self._applying(self._declared)
        common = [requirement for requirement in declared if requirement.name != LITERT]
        # The marker on mcap only keeps pip from its codecs.
        mcap = [f"mcap{each.specifier}" for each in map(Requirement, self._declared) if each.name == "mcap"]
        common += self._applying(["pip", *mcap])
        found = self._resolve([each for each in common if each.name != NUMPY], {}, room)
        engines = {
            "litert": [each for each in declared if each.name == LITERT] or self._applying([LITERT]),
            "tflite-runtime": self._applying(TFLITE_RUNTIME),
            "numpy": [],
        }
        *better, last = engines if self._engine == "auto" else [self._engine]
        engines["onnxruntime"] = self._applying(["onnxruntime"])  # only on request
        for engine in better:
            try:
                return self._resolve(common + engines[engine], found, room).values()
            except NoWheel:
                log.info("%s cannot be had for this board.", engine)
        return self._resolve(common + engines[last], found, room).values()

    def _resolve(self, wanted: list[Requirement], at_hand: dict[str, Path], room: Path) -> dict[str, Path]:
        """Level by level, and NumPy last, when all that is asked of it is known."""
        ranges: dict[str, SpecifierSet] = {}
        found: dict[str, Path] = {}
        while wanted:
            for requirement in wanted:
                name = canonicalize_name(requirement.name)
                ranges[name] = ranges.get(name, SpecifierSet()) & requirement.specifier
            names = [name for name in ranges if name != NUMPY and not _fits(found.get(name), ranges[name])]
            absent = [f"{name}{ranges[name]}" for name in names if not _fits(at_hand.get(name), ranges[name])]
            at_hand = at_hand | self._download(absent, room)
            found |= {name: at_hand[name] for name in names}
            wanted = [each for name in names for each in self._dependencies(name, found[name])]
        return found | self._numpy(ranges[NUMPY], room) if NUMPY in ranges else found

    def _numpy(self, versions: SpecifierSet, room: Path) -> dict[str, Path]:
        try:
            return self._download([f"{NUMPY}{versions}"], room)
        except NoWheel:
            if self._target.numpy and self._target.numpy in versions:
                return {}
            raise NoWheel(
                f"There is no wheel of numpy{versions} for this board, and its system has "
                f"{self._target.numpy or 'none'}. Run there: sudo apt install python3-numpy"
            ) from None

    def _dependencies(self, name: str, wheel: Path) -> list[Requirement]:
        with ZipFile(wheel) as archive:
            (member,) = (
                m
                for m in archive.namelist()
                if m.partition(".dist-info/")[2] == "METADATA" and m.count("/") == 1
            )
            declared = message_from_bytes(archive.read(member)).get_all("Requires-Dist", [])
        return [each for each in self._applying(declared) if each.name not in NEEDLESS.get(name, ())]

    def _applying(self, requirements: Iterable[str]) -> list[Requirement]:
        markers = self._target.markers()
        return [r for r in map(Requirement, requirements) if not r.marker or r.marker.evaluate(markers)]

    def _download(self, requirements: Sequence[str], room: Path) -> dict[str, Path]:
        if not requirements:
            return {}
        target, folder = self._target, Path(tempfile.mkdtemp(dir=room))
        tags = [f"--python-version={target.python}", "--implementation=cp", f"--abi={target.abi}"]
        tags += [f"--platform={platform}" for platform in target.platforms]
        pip = [sys.executable, "-m", "pip", "download"]
        options = ["--no-deps", "--only-binary=:all:", "--disable-pip-version-check", f"--dest={folder}"]
        done = subprocess.run(
            [*pip, *options, *tags, *requirements], capture_output=True, text=True, stdin=subprocess.DEVNULL
        )
        if done.returncode:
            raise self._failure(done.stderr)
        return {parse_wheel_filename(wheel.name)[0]: wheel for wheel in folder.glob("*.whl")}

    def _failure(self, said: str) -> ShredError:
        last = said.strip().rpartition("\n")[2].removeprefix("ERROR: ")
        if "No matching distribution" in last and "Retrying" not in said:
            return NoWheel(f"{last}, for Python {self._target.python} on {self._target.machine}.")
        return ShredError(
            f"pip could not fetch the board's wheels ({last}). This machine needs pip, and a package index "
            "or a folder of wheels in PIP_FIND_LINKS, the first time that it flashes each kind of board."
        )


def _fits(wheel: Path | None, versions: SpecifierSet) -> bool:
    return wheel is not None and versions.contains(parse_wheel_filename(wheel.name)[1], prereleases=True)
