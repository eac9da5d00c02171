"""Checkpoints of finished and half-finished stages, so that interrupted training resumes."""

import hashlib
import logging
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from shred_common.atomic import new_file

log = logging.getLogger(__name__)


class CheckpointStore:
    """The checkpoints of one training job, in a hidden folder beside the run folder `out`.

    `job` describes the data and the settings. If it changes, earlier checkpoints are not used.
    """

    def __init__(self, out: Path, job: str) -> None:
        out = out.resolve()
        self._root = out.with_name(f".{out.name}.resume")
        self._folder = self._root / hashlib.sha256(job.encode()).hexdigest()[:16]
        if self._folder.exists():
            log.info("Resuming from %s", self._root)

    def load(self, stage: str) -> Any:
        """Return what was last saved for this stage, or None."""
        path = self._folder / f"{stage}.pt"
        return torch.load(path, weights_only=True) if path.exists() else None

    def save(self, stage: str, state: Any) -> None:
        """Replace the stage's checkpoint atomically. `state` may hold only tensors and plain containers."""
        with new_file(self._folder / f"{stage}.pt") as scratch, scratch.open("wb") as file:
            torch.save(state, file)

    def once(self, stage: str, work: Callable[[], Any]) -> Any:
        """Return the stage's saved result. If there is none, call `work` and save what it returns."""
        if (result := self.load(stage)) is None:
            self.save(stage, result := work())
        return result

    def discard(self) -> None:
        """Delete all checkpoints for this run folder, including those of earlier jobs."""
        shutil.rmtree(self._root, ignore_errors=True)
