"""Start, ask and reuse the processes that run an FMU. `host.py` is the other end."""

import contextlib
import json
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
from collections import defaultdict
from pathlib import Path
from typing import Any

from shred_sim.plant import EpisodeFailure

START_UP_S = 60.0  # allowed for the first answer, besides the user's timeout

_idle: defaultdict[bytes, list["FmuProcess"]] = defaultdict(list)  # by the FMU's content


class FmuProcess:
    """A process that runs one instance of an FMU at a time. A start is slow, so a healthy one is kept."""

    def __init__(self, content: bytes) -> None:
        self._content, self._folder = content, Path(tempfile.mkdtemp(prefix="shred-fmu-"))
        (self._folder / "model.fmu").write_bytes(content)
        command = [sys.executable, str(Path(__file__).with_name("host.py")), str(self._folder)]
        with (self._folder / "log").open("wb") as log:
            self._process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, text=True
            )
        self._answers: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._allowance_s = START_UP_S
        threading.Thread(target=self._read_answers, name="FMU", daemon=True).start()

    @classmethod
    def take(cls, content: bytes) -> "FmuProcess":
        try:
            return _idle[content].pop()
        except IndexError:
            return cls(content)

    def give_back(self, timeout_s: float) -> None:
        """End the instance, and keep the process for another, if it has survived that."""
        with contextlib.suppress(EpisodeFailure):
            self.ask({"end": True}, timeout_s)
            _idle[self._content].append(self)

    def ask(self, request: dict[str, Any], timeout_s: float) -> dict[str, Any]:
        """Return the answer, or else end the process and raise `EpisodeFailure`."""
        assert self._process.stdin
        with contextlib.suppress(OSError, ValueError):  # it has died, which the answer shows
            print(json.dumps(request), file=self._process.stdin, flush=True)
        try:
            line = self._answers.get(timeout=timeout_s + self._allowance_s)
        except queue.Empty:
            raise self._failure(
                f"gave no answer in {timeout_s:g} s. If it is only slow, raise timeout_s"
            ) from None
        self._allowance_s = 0.0
        if not line:
            raise self._failure(f"crashed, with status {self._process.wait()}")
        answer: dict[str, Any] = json.loads(line)
        if "error" in answer:
            raise self._failure(f"failed ({answer['error'].rstrip('.')})")
        return answer

    def _read_answers(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                self._answers.put(line)
        self._answers.put("")

    def _failure(self, what: str) -> EpisodeFailure:
        assert self._process.stdin
        self._process.kill()
        self._process.wait()
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        said = (self._folder / "log").read_bytes()[-300:].decode(errors="replace").strip().splitlines()
        shutil.rmtree(self._folder, ignore_errors=True)
        return EpisodeFailure(f"The FMU {what}." + (f" It last said: {said[-1]}" if said else ""))
