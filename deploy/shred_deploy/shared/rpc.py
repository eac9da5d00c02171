"""Messages between the desktop and a board: a line of JSON each, and after some of them a file's bytes."""

import json
import threading
from collections.abc import Callable
from typing import IO, Any

MARK = b"@shred-edge "  # sets our lines apart from whatever a login script prints
BLOCK = 1 << 16
TIMEOUT_S = 60  # a board takes a desktop for gone after this long a silence


class Channel:
    """Raises EOFError when the far end has gone. `progress` is called whenever something is read."""

    def __init__(
        self, incoming: IO[bytes], outgoing: IO[bytes], progress: Callable[[], object] = lambda: None
    ) -> None:
        self._incoming, self._outgoing, self._progress = incoming, outgoing, progress
        self._writing = threading.Lock()

    def send(self, message: dict[str, Any], file: IO[bytes] | None = None, size: int = 0) -> None:
        with self._writing:
            self.write(MARK + json.dumps({**message, "bytes": size} if file else message).encode() + b"\n")
            if file:
                self._copy(file, self.write, size)

    def ping(self) -> None:
        with self._writing:
            self.write(b"\n")

    def write(self, data: bytes) -> None:
        try:
            self._outgoing.write(data)
            self._outgoing.flush()
        except OSError as error:
            raise EOFError from error

    def receive(self) -> dict[str, Any]:
        """If it has `bytes`, `receive_file` must come next."""
        while (line := self._incoming.readline()).endswith(b"\n"):
            self._progress()
            if MARK in line:
                return dict(json.loads(line.partition(MARK)[2]))
        raise EOFError

    def receive_file(self, file: IO[bytes], size: int) -> None:
        self._copy(self._incoming, file.write, size)

    def _copy(self, source: IO[bytes], write: Callable[[bytes], object], size: int) -> None:
        while size:
            if not (block := source.read(min(size, BLOCK))):
                raise EOFError
            self._progress()
            write(block)
            size -= len(block)
