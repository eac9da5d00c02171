"""The files on a flashed board: its releases, their environments, and which release is current.

The layout is a stored format, described in `docs/reference/board-layout.md`. Each folder has one file that is
written last and removed first, so that a power cut never leaves half a folder that passes for a whole one.
"""

import json
import os
import shutil
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, cast

from shred_common.errors import InputError, ShredError, suggest
from shred_deploy.shared.results import ReleaseInfo

LAYOUT_VERSION = 1
USER = "shred-edge"
HOME = Path("/opt/shred-edge")
RECORDS = Path("/var/lib/shred-edge")
HEARTBEAT = Path("/run/shred-edge/pulse.json")
REQUESTS = HEARTBEAT.with_name("requests")  # the socket on which the service takes an operator's requests
KEPT_RELEASES = 3  # the current release, and the two before it

# Names in a release's folder, and in its archive.
SPEC = "order.json"
BUNDLE = "policy.shred"
CACHE = "cache"  # the folder of the C that the self-test compiled
PRIVATE = "private"  # the folder of the rig file and its secrets
RIG = "rig.toml"

PROBATION = "probation_s"  # in an offline archive only: how long the probation lasts
INFO = "release.json"  # marks a release as staged
PROVEN = "proven"  # marks a release that has passed a probation
FAILURE = "failure.json"
COMPLETE = "complete"  # marks an environment whose every file has reached the disk


@dataclass(frozen=True)
class ReleaseSpec:
    """The settings that the desktop chose for a release. The fields are the keys of `order.json`."""

    bundle: str  # the name of the file that was flashed
    sha256: str  # of the bundle
    environment: str  # a hash of the code and the requirements
    precision: str = "auto"
    engine: str = "auto"
    record_bytes: int = 0  # the limit on all records together. 0: keep none
    daily_record_bytes: int = 0  # the most that is written in a day. 0: no limit
    ports: list[str] = field(default_factory=list)  # the rig's serial ports
    guest: bool = False  # a temporary release for `hil --board`, which is never kept
    lockstep: bool = False  # step on each reading, and not by the clock
    shadow: bool = False  # each start is in shadow

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "ReleaseSpec":
        """Read `order.json`, ignoring unknown keys: a later version may add some within this layout."""
        return cls(**{key: data[key] for key in cls.__dataclass_fields__ if key in data})


@dataclass(frozen=True)
class Release:
    """One release's folder, named `N-DIGEST`: a serial number, and the start of the bundle's hash."""

    folder: Path

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def number(self) -> int:
        return _serial_number(self.folder)

    @property
    def python(self) -> Path:
        return self.folder / "env/bin/python"

    @cached_property
    def spec(self) -> ReleaseSpec:
        return ReleaseSpec.from_json(read_json(self.folder / SPEC))

    @cached_property
    def info(self) -> ReleaseInfo:
        """What the board found as it staged the release. Empty unless `staged`."""
        return cast(ReleaseInfo, read_json(self.folder / SPEC) and read_json(self.folder / INFO))

    @property
    def staged(self) -> bool:
        """Whether the release is fully installed, and has passed its self-test."""
        return bool(self.info)

    @property
    def proven(self) -> bool:
        """Whether the release has ever passed a probation."""
        return (self.folder / PROVEN).exists()

    @property
    def failure(self) -> str:
        """Why the release failed its last probation. Empty if it passed, or no reason was written."""
        return str(read_json(self.folder / FAILURE).get("reason", ""))

    def create(self, spec: ReleaseSpec) -> None:
        self.folder.mkdir(parents=True)
        write_json(self.folder / SPEC, asdict(spec))

    def mark_staged(self, info: ReleaseInfo) -> None:
        write_json(self.folder / INFO, info)

    def mark_failed(self, reason: str) -> None:
        write_json(self.folder / FAILURE, {"reason": reason})


@dataclass(frozen=True)
class Store:
    """A board's releases and environments, and the link `current` to the release that boots.

    Only the current release and its predecessors are sure to be whole. Any other may be half installed.
    """

    home: Path = HOME

    def check_layout(self) -> None:
        """Raise ShredError if a later version of shred-edge has changed the layout."""
        layout = read_json(self.home / "layout.json").get("layout", LAYOUT_VERSION)
        if layout > LAYOUT_VERSION:
            raise ShredError(
                f"{self.home} has layout {layout}, and this shred-edge knows layout {LAYOUT_VERSION}. "
                "Upgrade it."
            )

    def create(self) -> None:
        (self.home / "environments").mkdir(parents=True, exist_ok=True)
        if not read_json(self.home / "layout.json"):
            write_json(self.home / "layout.json", {"layout": LAYOUT_VERSION})

    def releases(self) -> list[Release]:
        """Every release, whole or not, oldest first."""
        return sorted(map(Release, self.home.glob("releases/[0-9]*-*")), key=lambda release: release.number)

    def flashed_releases(self) -> list[Release]:
        """The staged releases, without the temporary ones of `hil`, oldest first."""
        return [release for release in self.releases() if release.staged and not release.spec.guest]

    def release(self, name: str) -> Release:
        return Release(self.home / "releases" / name)

    def next_release(self, spec: ReleaseSpec) -> Release:
        """Name a new release. Nothing is written."""
        number = max((release.number for release in self.releases()), default=0) + 1
        return self.release(f"{number}-{spec.sha256[:8]}")

    def current(self) -> Release | None:
        """The release that boots, or None if none has passed probation yet."""
        link = self.home / "current"
        return self.release(link.readlink().name) if link.is_symlink() else None

    def lineage(self) -> list[Release]:
        """The current release, the one that it replaced, and so on."""
        lineage, release = [], self.current()
        while release and release.staged:
            lineage.append(release)
            previous = release.info["previous"]
            release = self.release(previous) if previous else None
        return lineage

    def rollback_target(self, name: str | None) -> Release:
        """The proven release of that name, or with None the one that the current release replaced."""
        proven = {release.name: release for release in self.releases() if release.proven}
        if name in proven and proven[name] == self.current():
            raise InputError(f"Release {name} is the current one. Name another, or use `start`.")
        if name is not None and name not in proven:
            raise InputError(f'There is no release "{name}" that passed probation. {suggest(name, proven)}')
        if name is None and len(self.lineage()) < 2:
            raise ShredError(
                "There is no earlier release to go back to. Flash another bundle, or use `stop`."
            )
        return self.lineage()[1] if name is None else proven[name]

    def switch(self, release: Release) -> None:
        """Mark a release as proven, and make it current with one atomic rename.

        This works on a full disk too, since a short symbolic link needs no block of its own.
        """
        (release.folder / PROVEN).touch()
        (release.folder / FAILURE).unlink(missing_ok=True)
        _sync_folder(release.folder)
        link = self.home / "next"
        link.unlink(missing_ok=True)
        link.symlink_to(release.folder.relative_to(self.home))
        link.replace(self.home / "current")
        _sync_folder(self.home)

    def environments(self, key: str = "") -> list[Path]:
        """The folders of the complete environments with that key, or with any, oldest first."""
        found = [marker.parent for marker in self.home.glob(f"environments/*-{key}*/{COMPLETE}")]
        return sorted(found, key=_serial_number)

    def next_environment(self, key: str) -> Path:
        """Name a new environment's folder. Nothing is written."""
        number = max(map(_serial_number, self.environments()), default=0) + 1
        return self.home / "environments" / f"{number}-{key}"

    def prune(self, keep_key: str = "") -> None:
        """Delete the releases and environments that are old, temporary or half installed.

        The current release stays, with its nearest predecessors. So does the newest, even if it failed, so
        that `status` can say why. An environment stays if one of those uses it, if it is the newest, or if
        it is the newest with `keep_key`, which the flash under way may reuse.
        """
        kept = {*self.lineage()[:KEPT_RELEASES], *self.flashed_releases()[-1:], self.current()}
        for release in set(self.releases()) - kept:
            _remove(release.folder, INFO)
        needed = {(release.folder / "env").resolve().name for release in kept if release}
        needed |= {folder.name for key in {"", keep_key} for folder in self.environments(key)[-1:]}
        for folder in self.home.glob("environments/*"):
            if folder.name not in needed:
                _remove(folder, COMPLETE)


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object. A file that is absent or truncated gives an empty one."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError):
        return {}


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write a JSON object by renaming a scratch file, so that a reader never sees half of it."""
    scratch = path.with_suffix(".partial")
    scratch.write_text(json.dumps(content), encoding="utf-8")
    scratch.replace(path)


def _serial_number(folder: Path) -> int:
    return int(folder.name.partition("-")[0])


def _remove(folder: Path, marker: str) -> None:
    (folder / marker).unlink(missing_ok=True)  # first, so that half a folder is never taken for a whole one
    (folder / PROVEN).unlink(missing_ok=True)
    _sync_folder(folder)
    shutil.rmtree(folder)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
