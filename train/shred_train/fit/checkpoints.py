"""Finished and half-finished stages of training on disk, so that an interrupted run resumes."""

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
    """It lies beside the run, and belongs to one `job`: the same data and settings."""

    def __init__(self, out: Path, job: str) -> None:
        out = out.resolve()
        self._root = out.with_name(f".{out.name}.resume")
        self._folder = self._root / hashlib.sha256(job.encode()).hexdigest()[:16]
        if self._folder.exists():
            log.info("Resuming from %s", self._root)

    def load(self, stage: str) -> Any:
        path = self._folder / f"{stage}.pt"
        return torch.load(path, weights_only=True) if path.exists() else None

    def save(self, stage: str, state: Any) -> None:
        with new_file(self._folder / f"{stage}.pt") as scratch, scratch.open("wb") as file:
            torch.save(state, file)

    def once(self, stage: str, work: Callable[[], Any]) -> Any:
        if (result := self.load(stage)) is None:
            self.save(stage, result := work())
        return result

    def discard(self) -> None:
        shutil.rmtree(self._root, ignore_errors=True)
