"""A release as it travels: one zip archive, sent over SSH or carried on a stick."""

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
from shred_deploy.shared.layout import BUNDLE, ORDER, PRIVATE, RIG, ReleaseSpec


@dataclass(frozen=True)
class ReleaseOptions:
    precision: str = "auto"
    engine: str = "auto"
    record_bytes: int = 0
    guest: bool = False
    lockstep: bool = False
    rebuild: bool = False  # gather wheels and build an environment, even where there is one already


class ReleaseArchive:
    """Making one reads the user's files, so what is wrong with them is found before a board is reached."""

    def __init__(self, bundle: Path, rigfile: RigFile, options: ReleaseOptions) -> None:
        self.options = options
        self._name, self._bundle, self._private = (
            bundle.name,
            bundle.read_bytes(),
            rig_secrets.gather(rigfile),
        )
        self._ports = rig_secrets.ports_of(rigfile)
        self._wheel_name, self._wheel = own_wheel()

    @property
    def has_secrets(self) -> bool:
        return any(name != RIG and not name.endswith(".ca_file") for name in self._private)

    def environment(self, wheels: Wheels) -> str:
        return hashlib.sha256(wheels.key.encode() + self._wheel).hexdigest()

    def write(self, file: IO[bytes], wheels: Wheels, whole: bool, more: Mapping[str, bytes] = {}) -> None:
        """`whole`: with the wheels, for a board that may lack the environment."""
        options, digest = self.options, hashlib.sha256(self._bundle).hexdigest()
        choices = options.precision, options.engine, options.record_bytes, self._ports
        order = ReleaseSpec(
            self._name, digest, self.environment(wheels), *choices, options.guest, options.lockstep
        )
        members = {ORDER: json.dumps(asdict(order)).encode(), BUNDLE: self._bundle, **more}
        members |= {f"{PRIVATE}/{name}": content for name, content in self._private.items()}
        if whole:
            members |= {f"wheels/{path.name}": path.read_bytes() for path in wheels.gather(options.rebuild)}
            members[f"wheels/{self._wheel_name}"] = self._wheel
        with zipfile.ZipFile(file, "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content)
