"""Load the expert that `--expert FILE.py:NAME` names. The file is run only when the user has named it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from shred_common.errors import InputError, ShredError
from shred_common.paths import expand_home
from shred_sim.adapters.python_file import PlantFile
from shred_sim.plant import Vector


@dataclass(frozen=True)
class ExpertFile:
    """A function from an observation to an action, or a class whose instances are such functions."""

    file: PlantFile
    name: str

    @classmethod
    def named(cls, text: str) -> "ExpertFile":
        path, _, name = text.rpartition(":")
        if not path.lower().endswith(".py") or not name:
            raise InputError(
                f"--expert {text}: write it as FILE.py:NAME, where NAME is a function or a class."
            )
        return cls(PlantFile.read(expand_home(path, f"{path}:")), name)

    @property
    def label(self) -> str:
        """What the user typed, without the file's folder."""
        return f"{Path(self.file.path).name}:{self.name}"

    def version(self) -> str:
        return f"{self.name} {self.file.version()}"

    def for_episode(self) -> "UserExpert":
        """Run the file anew, so that the expert remembers nothing, even in a global."""
        with self.file.translate_user_errors(InputError, "expert"):
            found = self.file.member(self.name, "function or class")
            expert = found() if inspect.isclass(found) else found
        if not callable(expert):
            raise InputError(f"{self.file.path}: {self.name} has no __call__(self, observation). Add one.")
        return UserExpert(self.file, expert)


class UserExpert:
    """One episode's expert, whose exceptions name their line in its file."""

    def __init__(self, file: PlantFile, function: Callable[[Any], Any]) -> None:
        self._file, self._function = file, function

    def __call__(self, observation: Any) -> Vector:
        with self._file.translate_user_errors(ShredError, "expert"):
            return np.array(self._function(observation), float).ravel()

    def applied(self, command: Vector) -> None:
        """Tell an expert that has a method of this name which command the plant was given."""
        if callable(tell := getattr(self._function, "applied", None)):
            with self._file.translate_user_errors(ShredError, "expert"):
                tell(command.copy())
