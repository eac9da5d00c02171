"""Pack a release as one zip archive, to be sent over SSH or carried to the board."""

import hashlib
import json
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO

from shred_bridge.config.model import RigFile
from shred_deploy.desktop.pack_code import own_wheel
from shred_deploy.desktop.wheels import Wheels
from shred_deploy.shared import rig_secrets
from shred_deploy.shared.layout import BUNDLE, PRIVATE, RIG, SPEC, ReleaseSpec


@dataclass(frozen=True)
class ReleaseOptions:
    """The user's choices for a release."""

    precision: str = "auto"
    engine: str = "auto"
    record_bytes: int = 0  # the limit on all records together. 0: keep none
    daily_record_bytes: int = 0  # the most that is written in a day. 0: no limit
    temporary: bool = False  # for `hil --board`: the release is never kept
    lockstep: bool = False  # step on each reading, and not by the clock
    rebuild: bool = False  # gather wheels and build an environment, even where there is one already
    shadow: bool = False  # each start is in shadow


class ReleaseArchive:
    """The contents of a release: the bundle, the rig file with its secrets, and our own code as a wheel.

    The user's files are read at once, so that anything wrong with them is found before a board is contacted.
    """

    def __init__(self, bundle: Path, rigfile: RigFile, options: ReleaseOptions) -> None:
        self.options = options
        self._bundle_name, self._bundle = bundle.name, bundle.read_bytes()
        self._private_files = rig_secrets.gather(rigfile)
        self._ports = rig_secrets.ports_of(rigfile)
        self.extras = sorted({link.EXTRA for link in rigfile.links.values() if link.EXTRA})
        self._wheel_name, self._wheel = own_wheel()

    @property
    def has_secrets(self) -> bool:
        """Whether the archive holds a password, or a client's certificate or key."""
        return any(name != RIG and not name.endswith(".ca_file") for name in self._private_files)

    def environment_hash(self, wheels: Wheels) -> str:
        """A hash of our code and its requirements. Releases with the same one share an environment."""
        return hashlib.sha256(wheels.key.encode() + self._wheel).hexdigest()

    def write(
        self, file: IO[bytes], wheels: Wheels, with_wheels: bool, extra_files: Mapping[str, bytes] = {}
    ) -> None:
        """Write the zip archive. Without its wheels, it suits only a board that has the environment."""
        members = {SPEC: json.dumps(asdict(self._spec(wheels))).encode(), BUNDLE: self._bundle, **extra_files}
        members |= {f"{PRIVATE}/{name}": content for name, content in self._private_files.items()}
        if with_wheels:
            for path in wheels.gather(refresh=self.options.rebuild):
                members[f"wheels/{path.name}"] = path.read_bytes()
            members[f"wheels/{self._wheel_name}"] = self._wheel
        with zipfile.ZipFile(file, "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    def _spec(self, wheels: Wheels) -> ReleaseSpec:
        return ReleaseSpec(
            bundle=self._bundle_name,
            sha256=hashlib.sha256(self._bundle).hexdigest(),
            environment=self.environment_hash(wheels),
            precision=self.options.precision,
            engine=self.options.engine,
            record_bytes=self.options.record_bytes,
            daily_record_bytes=self.options.daily_record_bytes,
            ports=self._ports,
            guest=self.options.temporary,
            lockstep=self.options.lockstep,
            shadow=self.options.shadow,
        )
