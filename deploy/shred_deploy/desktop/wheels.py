"""Download the wheels that a board needs on the desktop, so that the board needs no network.

pip fetches them, so that the user's index and proxy apply. Dependencies are resolved here and not by pip,
which would evaluate their markers for the desktop.
"""

import hashlib
import logging
import re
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
from platformdirs import user_cache_path

from shred_common.atomic import new_folder
from shred_common.errors import InputError, ShredError
from shred_deploy.desktop.pack_code import DISTRIBUTION
from shred_deploy.desktop.targets import Target

LITERT, NUMPY = "ai-edge-litert", "numpy"
TFLITE_RUNTIME = ["tflite-runtime>=2.14", "numpy<2"]  # it breaks under NumPy 2, and does not declare that
# mcap's codecs have no wheels for 32-bit ARM, and records are not compressed.
SKIPPED_DEPENDENCIES = {"mcap": {"lz4", "zstandard"}}
METADATA = re.compile(r"[^/]*\.dist-info/METADATA")  # a wheel's own, and not a vendored package's
COMPLETE = "gathered"  # the file that marks a folder of the cache as whole

log = logging.getLogger(__name__)


class NoWheel(ShredError):
    """The index answered, and has nothing for this board."""


class Wheels:
    """The third-party wheels for one kind of board and one inference engine.

    The engine "auto" is the first of LiteRT, tflite-runtime and NumPy alone that has wheels for the board.
    `extras` are those of shred-edge that the rig's links need.

    Attributes:
        key: A hash of the target, the engine, the extras and our declared requirements.
    """

    def __init__(self, target: Target, engine: str = "auto", extras: Sequence[str] = ()) -> None:
        if engine == "onnxruntime-gpu":
            raise InputError(
                "flash cannot install onnxruntime-gpu, since each JetPack needs a build of its own. Leave "
                "out --engine, or install it and shred-edge on the board yourself, and use `shred-edge run`."
            )
        self._target, self._engine, self._extras = target, engine, extras
        self._declared = metadata.requires(DISTRIBUTION) or []
        self._litert_limits = _litert_limits(target)
        identity = [target, engine, self._declared, *self._litert_limits, *extras]
        self.key = hashlib.sha256(repr(identity).encode()).hexdigest()[:16]

    def gather(self, refresh: bool = False) -> list[Path]:
        """Return the wheels' paths, downloading them unless they are cached and `refresh` is off.

        With the cache, the next flash of the same kind of board needs no package index.
        """
        cache = user_cache_path("shred-edge", appauthor=False) / "wheels" / self.key
        if refresh or not (cache / COMPLETE).exists():
            log.info("Gathering wheels for Python %s on %s.", self._target.python, self._target.machine)
            with new_folder(cache, COMPLETE, "*.whl") as folder, tempfile.TemporaryDirectory() as scratch:
                for wheel in self._choose(Path(scratch)):
                    shutil.copy(wheel, folder)
                (folder / COMPLETE).touch()
        return sorted(cache.glob("*.whl"))

    def _choose(self, scratch: Path) -> Iterable[Path]:
        """Download into `scratch` what every engine needs, and then the best engine that can be had."""
        declared = self._applicable(self._declared, self._extras)
        common = [requirement for requirement in declared if requirement.name != LITERT]
        # Drop mcap's marker: it is there only to stop pip from installing the codecs, which are skipped here.
        mcap = [f"mcap{each.specifier}" for each in map(Requirement, self._declared) if each.name == "mcap"]
        common += self._applicable(["pip", *mcap])
        found = self._resolve([each for each in common if each.name != NUMPY], {}, scratch)
        litert = [each for each in declared if each.name == LITERT]
        engines = {
            "litert": [*litert, *self._applicable([LITERT, *self._litert_limits])],
            "tflite-runtime": self._applicable(TFLITE_RUNTIME),
            "numpy": [],
        }
        *preferred, last = engines if self._engine == "auto" else [self._engine]
        engines["onnxruntime"] = self._applicable(["onnxruntime"])  # only on request
        engines["c"] = []  # the board compiles it
        for engine in preferred:
            try:
                return self._resolve(common + engines[engine], found, scratch).values()
            except NoWheel:
                log.info("%s cannot be had for this board.", engine)
        return self._resolve(common + engines[last], found, scratch).values()

    def _resolve(
        self, wanted: list[Requirement], downloaded: dict[str, Path], scratch: Path
    ) -> dict[str, Path]:
        """Map each wanted package and each of its dependencies to a wheel, reusing those `downloaded`.

        The search is breadth first. NumPy comes last, when every constraint on its version is known.
        """
        ranges: dict[str, SpecifierSet] = {}
        found: dict[str, Path] = {}
        while wanted:
            for requirement in wanted:
                name = canonicalize_name(requirement.name)
                ranges[name] = ranges.get(name, SpecifierSet()) & requirement.specifier
            names = [name for name in ranges if name != NUMPY and not _fits(found.get(name), ranges[name])]
            missing = [name for name in names if not _fits(downloaded.get(name), ranges[name])]
            downloaded = downloaded | self._download([f"{name}{ranges[name]}" for name in missing], scratch)
            found |= {name: downloaded[name] for name in names}
            wanted = [each for name in names for each in self._dependencies(name, found[name])]
        if NUMPY in ranges:
            found |= self._numpy(ranges[NUMPY], scratch)
        return found

    def _numpy(self, versions: SpecifierSet, scratch: Path) -> dict[str, Path]:
        """NumPy's wheel, or nothing if there is none and the version on the board's system will do."""
        try:
            return self._download([f"{NUMPY}{versions}"], scratch)
        except NoWheel:
            if self._target.numpy and self._target.numpy in versions:
                return {}
            raise NoWheel(
                f"There is no wheel of numpy{versions} for this board, and its system has "
                f"{self._target.numpy or 'none'}. Run there: sudo apt install python3-numpy"
            ) from None

    def _dependencies(self, name: str, wheel: Path) -> list[Requirement]:
        with ZipFile(wheel) as archive:
            (member,) = filter(METADATA.fullmatch, archive.namelist())
            declared = message_from_bytes(archive.read(member)).get_all("Requires-Dist", [])
        return [
            each for each in self._applicable(declared) if each.name not in SKIPPED_DEPENDENCIES.get(name, ())
        ]

    def _applicable(self, requirements: Iterable[str], extras: Sequence[str] = ()) -> list[Requirement]:
        """The requirements whose markers hold on the board, with no extra or with one of `extras`."""
        installs = [self._target.markers() | {"extra": extra} for extra in ("", *extras)]
        return [
            r for r in map(Requirement, requirements) if not r.marker or any(map(r.marker.evaluate, installs))
        ]

    def _download(self, requirements: Sequence[str], scratch: Path) -> dict[str, Path]:
        if not requirements:
            return {}
        target, folder = self._target, Path(tempfile.mkdtemp(dir=scratch))
        tags = [f"--python-version={target.python}", "--implementation=cp", f"--abi={target.abi}"]
        tags += [f"--platform={platform}" for platform in target.platforms]
        pip = [sys.executable, "-m", "pip", "download"]
        options = ["--no-deps", "--only-binary=:all:", "--disable-pip-version-check", f"--dest={folder}"]
        done = subprocess.run(
            [*pip, *options, *tags, *requirements],
            capture_output=True,
            text=True,
            errors="replace",
            stdin=subprocess.DEVNULL,
        )
        if done.returncode:
            raise self._failure(done.stderr)
        return {parse_wheel_filename(wheel.name)[0]: wheel for wheel in folder.glob("*.whl")}

    def _failure(self, stderr: str) -> ShredError:
        """Tell a missing wheel from an index that did not answer, which must not lead to a slower engine."""
        last = stderr.strip().rpartition("\n")[2].removeprefix("ERROR: ")
        if "No matching distribution" in last and "Retrying" not in stderr:
            return NoWheel(f"{last}, for Python {self._target.python} on {self._target.machine}.")
        return ShredError(
            f"pip could not fetch the board's wheels ({last}). This machine needs pip, and a package index "
            "or a folder of wheels in PIP_FIND_LINKS, the first time that it flashes each kind of board."
        )


def _litert_limits(target: Target) -> list[str]:
    """Keep out the releases of LiteRT that would not load: on aarch64 they need more than their tags say."""
    if target.machine != "aarch64" or "manylinux_2_34_aarch64" in target.platforms:
        return []
    return [f"{LITERT}<=2.1.0" if "manylinux_2_30_aarch64" in target.platforms else f"{LITERT}<0"]


def _fits(wheel: Path | None, versions: SpecifierSet) -> bool:
    return wheel is not None and versions.contains(parse_wheel_filename(wheel.name)[1], prereleases=True)
