"""The bundle file: a zip archive of a manifest, arrays and graphs, each under a SHA-256."""

import io
import json
import zipfile
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from shred_common.arrays import Float32
from shred_common.errors import InputError
from shred_runtime.bundle.manifest import FORMAT, Manifest
from shred_runtime.bundle.verified_zip import DAMAGE, Members, damaged, digest

MANIFEST = "manifest.json"
SEAL = "manifest.sha256"
MAX_BYTES = 2 << 30
MAX_MANIFEST_BYTES = 16 << 20
MAX_INFLATION = 20  # export does not compress, and weights hardly shrink if someone else does
MALFORMED = (KeyError, TypeError, ValueError, AttributeError)  # from a manifest


@dataclass(frozen=True)
class Bundle:
    path: Path
    manifest: Manifest
    members: Mapping[str, bytes]

    @classmethod
    def load(cls, path: Path) -> "Bundle":
        try:
            file = path.open("rb")
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}). Name a .shred file.") from error
        with ExitStack() as on_failure:
            on_failure.enter_context(file)
            try:
                bundle = cls(path, *_unpack(path, file))
            except InputError:
                raise
            except (*DAMAGE, *MALFORMED) as error:
                raise damaged(path, f"it is cut short, or no bundle ({error})") from error
            on_failure.pop_all()
        return bundle

    def write(self, path: Path) -> None:
        hashes = {name: digest(content) for name, content in self.members.items()}
        described = {"format": FORMAT, **asdict(self.manifest), "members": hashes}
        manifest = json.dumps(described, indent=1, allow_nan=False).encode()
        contents = {MANIFEST: manifest, SEAL: digest(manifest).encode(), **self.members}
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in contents.items():
                archive.writestr(zipfile.ZipInfo(name), content)  # undated: the same run, the same bytes

    def arrays(self, folder: str) -> dict[str, NDArray[Any]]:
        """The arrays that `pack` put in one folder of the archive."""
        prefix = f"{folder}/"
        return {
            name.removeprefix(prefix).removesuffix(".npy"): self._array(name)
            for name in self.members
            if name.startswith(prefix)
        }

    def basis(self, name: str) -> Float32 | None:
        """An output's POD modes, (rank, size). None where its coefficients are its values."""
        index = [output.name for output in self.manifest.outputs].index(name)
        return self._array(f"bases/{index}.npy") if self.manifest.outputs[index].compressed else None

    def _array(self, name: str) -> NDArray[Any]:
        # A view of the member's bytes, so that a large basis is in memory once.
        content = self.members[name]
        header = io.BytesIO(content)
        np.lib.format.read_magic(header)
        shape, _, dtype = np.lib.format.read_array_header_1_0(header)
        return np.frombuffer(content, dtype, offset=header.tell()).reshape(shape)


def pack(folder: str, arrays: Mapping[str, NDArray[Any]]) -> dict[str, bytes]:
    """Members that hold `arrays`, for `Bundle.arrays` to give back."""
    members = {}
    for name, array in arrays.items():
        buffer = io.BytesIO()
        np.save(buffer, np.ascontiguousarray(array), allow_pickle=False)
        members[f"{folder}/{name}.npy"] = buffer.getvalue()
    return members


def _unpack(path: Path, file: IO[bytes]) -> tuple[Manifest, Members]:
    archive = zipfile.ZipFile(file)
    size = sum(info.file_size for info in archive.infolist())
    if size > MAX_BYTES or archive.getinfo(MANIFEST).file_size > MAX_MANIFEST_BYTES:
        raise InputError(
            f"{path}: is too large, at {size >> 20} MB unpacked. A bundle may hold {MAX_BYTES >> 20} MB, "
            f"and its manifest {MAX_MANIFEST_BYTES >> 20} MB. Export it with fewer POD modes."
        )
    if size > max(MAX_MANIFEST_BYTES, MAX_INFLATION * path.stat().st_size):
        raise damaged(path, f"it is too large for its file, at {size >> 20} MB unpacked")
    text = archive.read(MANIFEST)
    described = json.loads(text)
    if described["format"] > FORMAT:
        raise InputError(
            f"{path}: has bundle format {described['format']}, which is newer than the format {FORMAT} "
            "that this shred-edge reads. Upgrade shred-edge."
        )
    if digest(text) != archive.read(SEAL).decode():
        raise damaged(path, f"{MANIFEST} does not match its SHA-256")
    hashes = dict(described["members"])
    if strays := Counter(archive.namelist()) - Counter([*hashes, MANIFEST, SEAL]):
        raise damaged(path, f"it holds {next(iter(strays))!r}, which its manifest does not list")
    return Manifest.from_json(described), Members(path, file, archive, hashes)
