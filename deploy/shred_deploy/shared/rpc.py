"""The messages that the desktop and a board's agent exchange over SSH.

A message is one line: a prefix, then a JSON object. If the object has the key `bytes`, that many bytes of a
file follow. The desktop sends `{"request": NAME, ...arguments}`. The agent answers with any number of
`{"log", "level"}` messages, and then `{"result"}` or `{"error", "status"}`.
"""

import json
import threading
from collections.abc import Callable
from typing import IO, Any

PREFIX = b"@shred-edge "  # sets our lines apart from whatever a login script prints
BLOCK_BYTES = 1 << 16
TIMEOUT_S = 60  # the agent exits after this long without a byte from the desktop


class Channel:
    """One end of the connection. Every method raises EOFError once the other end has gone.

    `progress` is called for each line that is read and each block of a file that is copied.
    """

    def __init__(
        self, incoming: IO[bytes], outgoing: IO[bytes], progress: Callable[[], object] = lambda: None
    ) -> None:
        self._incoming, self._outgoing, self._progress = incoming, outgoing, progress
        self._write_lock = threading.Lock()

    def send(self, message: dict[str, Any], file: IO[bytes] | None = None, size: int = 0) -> None:
        """Send a message, and after it `size` bytes of `file` if there is one."""
        with self._write_lock:
            self.write(PREFIX + json.dumps({**message, "bytes": size} if file else message).encode() + b"\n")
            if file:
                self._copy(file, self.write, size)

    def ping(self) -> None:
        """Send an empty line, to show that this end is still there."""
        with self._write_lock:
            self.write(b"\n")

    def write(self, data: bytes) -> None:
        """Send bytes as they are."""
        try:
            self._outgoing.write(data)
            self._outgoing.flush()
        except OSError as error:
            raise EOFError from error

    def receive(self) -> dict[str, Any]:
        """Wait for the next message. If it has the key `bytes`, call `receive_file` next."""
        while (line := self._incoming.readline()).endswith(b"\n"):
            self._progress()
            if PREFIX in line:
                return dict(json.loads(line.partition(PREFIX)[2]))
        raise EOFError

    def receive_file(self, file: IO[bytes], size: int) -> None:
        """Copy the bytes that follow a message into `file`."""
        self._copy(self._incoming, file.write, size)

    def _copy(self, source: IO[bytes], write: Callable[[bytes], object], size: int) -> None:
        while size:
            if not (block := source.read(min(size, BLOCK_BYTES))):
                raise EOFError
            self._progress()
            write(block)
            size -= len(block)
