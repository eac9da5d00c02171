"""`PlantSource`, the base class of everything of the user's from which a plant is built."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any

from shred_common.errors import InputError
from shred_sim.plant import Plant


class PlantSource(ABC):
    """What the user named as a plant. It is hashable, and holds all that a remote worker needs."""

    @abstractmethod
    def build(self, name: str, preset: str) -> Plant[Any]:
        """Return a new plant, in which no episode has left anything."""

    @abstractmethod
    def version(self) -> str:
        """Return a label that changes when the plant's behaviour may have."""

    def version_aliases(self) -> dict[str, str]:
        """Map labels that the first release stamped on episodes to the versions that they stand for."""
        return {}

    def check(self, name: str, plant: Plant[Any]) -> None:  # noqa: B027  (optional)
        """Raise InputError if the plant breaks the contract of `Plant`."""

    def translate_user_errors(self) -> AbstractContextManager[None]:
        """Return a context that reports an exception in the user's code by file and line."""
        return nullcontext()


def import_extra(module: str, extra: str, subject: str) -> Any:
    """Import an optional library, or raise InputError with the line that installs it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f'{subject}: needs {module}. In a checkout of shred-edge, run: pip install ".[{extra}]"'
        ) from error
