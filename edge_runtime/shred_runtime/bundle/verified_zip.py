"""A zip archive's members, each checked against its SHA-256."""

import hashlib
import weakref
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from shred_common.errors import InputError

LARGE_BYTES = 2 << 20
ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)


class Members(Mapping[str, bytes]):
    """The bytes of each member, by name. All are checked on opening, and a large one is read only when used.

    This takes over `file`, and keeps it open only if there is a large member.
    """

    def __init__(
        self, path: Path, file: IO[bytes], archive: zipfile.ZipFile, hashes: Mapping[str, str]
    ) -> None:
        self._path, self._archive, self._hashes = path, archive, hashes
        self._small = {n: self._read(n) for n in hashes if archive.getinfo(n).file_size <= LARGE_BYTES}
        for name in hashes.keys() - self._small.keys():
            self._check_in_blocks(name)
        close = weakref.finalize(self, file.close)
        if len(self._small) == len(hashes):
            close()

    def __getitem__(self, name: str) -> bytes:
        if name in self._small:
            return self._small[name]
        if name not in self._hashes:
            raise KeyError(name)
        try:
            return self._read(name)  # and checked again, in case the file has been written over
        except ZIP_ERRORS as error:
            raise damaged(self._path, f"it has changed since it was opened ({error})") from error

    def __contains__(self, name: object) -> bool:
        return name in self._hashes

    def __iter__(self) -> Iterator[str]:
        return iter(self._hashes)

    def __len__(self) -> int:
        return len(self._hashes)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a plain dict of bytes, since another process cannot share the open file."""
        return dict, (dict(self),)

    def _read(self, name: str) -> bytes:
        content = self._archive.read(name)
        self._check(name, digest(content))
        return content

    def _check_in_blocks(self, name: str) -> None:
        total = hashlib.sha256()
        with self._archive.open(name) as member:
            while block := member.read(1 << 18):
                total.update(block)
        self._check(name, total.hexdigest())

    def _check(self, name: str, found: str) -> None:
        if found != self._hashes[name]:
            raise damaged(self._path, f"{name} does not match its SHA-256")


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def damaged(path: Path, cause: str) -> InputError:
    """The error to raise for a damaged bundle."""
    return InputError(f"{path}: is damaged: {cause}. Copy it again, or export it again.")
