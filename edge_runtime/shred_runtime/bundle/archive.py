"""Reads and writes the bundle file: a zip archive of a manifest, arrays and graphs, each with a SHA-256."""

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
from shred_runtime.bundle.verified_zip import ZIP_ERRORS, Members, damaged, digest

MANIFEST = "manifest.json"
MANIFEST_HASH = "manifest.sha256"
MAX_BYTES = 2 << 30
MAX_MANIFEST_BYTES = 16 << 20
MAX_INFLATION = 20  # export does not compress, and weights hardly shrink if someone else does
MANIFEST_ERRORS = (KeyError, TypeError, ValueError, AttributeError)


@dataclass(frozen=True)
class Bundle:
    """An exported policy: its manifest, and the bytes of each other member of its archive, by name."""

    path: Path
    manifest: Manifest
    members: Mapping[str, bytes]

    @classmethod
    def load(cls, path: Path) -> "Bundle":
        """Open a bundle, and check every member against its hash. Nothing in it is executed or unpickled.

        Raises:
            InputError: The file is unreadable, damaged, too large, or of a newer format.
        """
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
            except (*ZIP_ERRORS, *MANIFEST_ERRORS) as error:
                raise damaged(path, f"it is cut short, or no bundle ({error})") from error
            on_failure.pop_all()
        return bundle

    def write(self, path: Path) -> None:
        """Write the archive. The same contents always give the same bytes."""
        hashes = {name: digest(content) for name, content in self.members.items()}
        document = {"format": self.manifest.format, **asdict(self.manifest), "members": hashes}
        manifest = json.dumps(document, indent=1, allow_nan=False).encode()
        contents = {MANIFEST: manifest, MANIFEST_HASH: digest(manifest).encode(), **self.members}
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in contents.items():
                archive.writestr(zipfile.ZipInfo(name), content)  # a bare ZipInfo has no date

    def arrays(self, folder: str) -> dict[str, NDArray[Any]]:
        """The arrays that `pack` put in one folder of the archive, by name. They are read-only."""
        prefix = f"{folder}/"
        return {
            name.removeprefix(prefix).removesuffix(".npy"): self._array(name)
            for name in self.members
            if name.startswith(prefix)
        }

    def count_weights(self) -> int:
        """How many numbers the networks and any linear law hold, without the POD bases."""
        return sum(array.size for array in self.arrays("weights").values())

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
    """Archive members that hold `arrays` as .npy files, for `Bundle.arrays` to give back."""
    members = {}
    for name, array in arrays.items():
        buffer = io.BytesIO()
        np.save(buffer, np.ascontiguousarray(array), allow_pickle=False)
        members[f"{folder}/{name}.npy"] = buffer.getvalue()
    return members


def _unpack(path: Path, file: IO[bytes]) -> tuple[Manifest, Members]:
    """Check the archive's size, format and manifest, in that order, before anything large is unpacked."""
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
    document = json.loads(text)
    if document["format"] > FORMAT:
        raise InputError(
            f"{path}: has bundle format {document['format']}, which is newer than the format {FORMAT} "
            "that this shred-edge reads. Upgrade shred-edge."
        )
    if digest(text) != archive.read(MANIFEST_HASH).decode():
        raise damaged(path, f"{MANIFEST} does not match its SHA-256")
    hashes = dict(document["members"])
    if unlisted := Counter(archive.namelist()) - Counter([*hashes, MANIFEST, MANIFEST_HASH]):
        raise damaged(path, f"it holds {next(iter(unlisted))!r}, which its manifest does not list")
    return Manifest.from_json(document), Members(path, file, archive, hashes)
