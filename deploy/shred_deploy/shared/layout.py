"""What a flashed board holds, and where. It is a stored format: `docs/reference/board-layout.md`."""

import json
import os
import shutil
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from shred_common.errors import InputError, ShredError, suggest

LAYOUT = 1
USER = "shred-edge"
HOME = Path("/opt/shred-edge")
RECORDS = Path("/var/lib/shred-edge")
HEARTBEAT = Path("/run/shred-edge/pulse.json")
KEPT = 3  # the current release, and the two before it

ORDER, BUNDLE, PRIVATE, RIG = "order.json", "policy.shred", "private", "rig.toml"
PROBATION = "probation_s"  # in an offline archive, beside those
COMPLETE = "complete"  # marks an environment whose every file has reached the disk


@dataclass(frozen=True)
class ReleaseSpec:
    """What the desktop asks of a release."""

    bundle: str  # the name of its file
    sha256: str
    environment: str  # stands for the code and the requirements
    precision: str = "auto"
    engine: str = "auto"
    record_bytes: int = 0
    ports: list[str] = field(default_factory=list)
    guest: bool = False  # it answers a simulator, and is never kept
    lockstep: bool = False

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "ReleaseSpec":
        """A later shred-edge may add keys without changing the layout."""
        return cls(**{key: data[key] for key in cls.__dataclass_fields__ if key in data})


@dataclass(frozen=True)
class Release:
    folder: Path

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def number(self) -> int:
        return int(self.name.partition("-")[0])

    @property
    def python(self) -> Path:
        return self.folder / "env/bin/python"

    @cached_property
    def spec(self) -> ReleaseSpec:
        return ReleaseSpec.from_json(read_json(self.folder / ORDER))

    @cached_property
    def info(self) -> dict[str, Any]:
        """What the board found as it staged the release. Empty until that is done."""
        return read_json(self.folder / ORDER) and read_json(self.folder / "release.json")

    @property
    def proven(self) -> bool:
        return (self.folder / "proven").exists()

    @property
    def failure(self) -> str:
        """Why it did not pass its last probation, if that could be written down."""
        return str(read_json(self.folder / "failure.json").get("reason", ""))

    def begin(self, order: ReleaseSpec) -> None:
        self.folder.mkdir(parents=True)
        write_json(self.folder / ORDER, asdict(order))


@dataclass(frozen=True)
class Store:
    """The releases side by side. Whatever is not named by `current` or its forebears may be half made."""

    home: Path = HOME

    def check(self) -> None:
        if (layout := read_json(self.home / "layout.json").get("layout", LAYOUT)) > LAYOUT:
            raise ShredError(
                f"{self.home} has layout {layout}, and this shred-edge knows layout {LAYOUT}. Upgrade it."
            )

    def create(self) -> None:
        (self.home / "environments").mkdir(parents=True, exist_ok=True)
        if not read_json(self.home / "layout.json"):
            write_json(self.home / "layout.json", {"layout": LAYOUT})

    def releases(self) -> list[Release]:
        """Oldest first."""
        return sorted(map(Release, self.home.glob("releases/[0-9]*-*")), key=lambda release: release.number)

    def release(self, name: str) -> Release:
        return Release(self.home / "releases" / name)

    def next_release(self, order: ReleaseSpec) -> Release:
        number = max((release.number for release in self.releases()), default=0) + 1
        return self.release(f"{number}-{order.sha256[:8]}")

    def current(self) -> Release | None:
        link = self.home / "current"
        return self.release(link.readlink().name) if link.is_symlink() else None

    def lineage(self) -> list[Release]:
        """The current release, the one that it replaced, and so on."""
        found, release = [], self.current()
        while release and release.info:
            found.append(release)
            release = self.release(release.info["previous"]) if release.info["previous"] else None
        return found

    def earlier(self, name: str | None) -> Release:
        """The release to roll back to."""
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
        """One rename. A short link needs no block of its own, so this works on a full disk too."""
        (release.folder / "proven").touch()
        (release.folder / "failure.json").unlink(missing_ok=True)
        _sync_folder(release.folder)
        (link := self.home / "next").unlink(missing_ok=True)
        link.symlink_to(release.folder.relative_to(self.home))
        link.replace(self.home / "current")
        _sync_folder(self.home)

    def environments(self, key: str = "") -> list[Path]:
        """The complete ones for a key, oldest first."""
        found = [marker.parent for marker in self.home.glob(f"environments/*-{key}*/{COMPLETE}")]
        return sorted(found, key=lambda folder: int(folder.name.partition("-")[0]))

    def prune(self, spare: str | None = None) -> None:
        """The newest release stays, to say what became of it. So do the newest environment and `spare`'s."""
        staged = [release for release in self.releases() if release.info and not release.spec.guest]
        kept = {*self.lineage()[:KEPT], *staged[-1:], self.current()}
        for release in set(self.releases()) - kept:
            _remove(release.folder, "release.json")
        needed = {(release.folder / "env").resolve().name for release in kept if release}
        needed |= {folder.name for key in {"", spare or ""} for folder in self.environments(key)[-1:]}
        for folder in self.home.glob("environments/*"):
            if folder.name not in needed:
                _remove(folder, COMPLETE)


def read_json(path: Path) -> dict[str, Any]:
    """Empty if the file is absent or was cut short."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError):
        return {}


def write_json(path: Path, content: dict[str, Any]) -> None:
    (scratch := path.with_suffix(".partial")).write_text(json.dumps(content), encoding="utf-8")
    scratch.replace(path)


def _remove(folder: Path, marker: str) -> None:
    (folder / marker).unlink(missing_ok=True)  # first, so that half a folder is never taken for a whole one
    (folder / "proven").unlink(missing_ok=True)
    _sync_folder(folder)
    shutil.rmtree(folder)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
