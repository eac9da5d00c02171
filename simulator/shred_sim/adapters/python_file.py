"""Load a user's plant from `FILE.py:NAME`. The file is run only when the user has named it."""

import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tokenize import open as open_python
from types import ModuleType
from typing import Any

import numpy as np

from shred_common.errors import InputError, ShredError, suggest
from shred_sim.plant import Plant

# For each attribute: a test of its value, and what to ask for if the test fails.
REQUIRED_ATTRIBUTES: dict[str, tuple[Callable[[Any], object], str]] = {
    "period_s": (lambda x: isinstance(x, int | float) and 0 < x < np.inf, "the seconds between two commands"),
    "steps": (lambda x: isinstance(x, int | np.integer) and x > 1, "the steps in an episode, at least 2"),
    "control_size": (lambda x: isinstance(x, int | np.integer) and x > 0, "the number of control values"),
    "sensors": (
        lambda x: isinstance(x, list | tuple) and 0 < len(x) == len({n for n in x if isinstance(n, str)}),
        "a list with one name for each sensor",
    ),
}


@dataclass(frozen=True)
class PlantFile:
    """A user's Python file. Its text is included, so that a remote worker builds the same plant."""

    path: Path
    text: str

    @classmethod
    def read(cls, path: Path) -> "PlantFile":
        try:
            with open_python(path) as file:
                return cls(path.resolve(), file.read())
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
        except (SyntaxError, UnicodeError) as error:
            raise InputError(f"{path}: is not Python text ({error}). Save it as UTF-8.") from error

    def build(self, name: str, preset: str) -> Plant[Any]:
        """Run the file, and return the plant that it defines as `name`.

        `name` is a plant, or a class or function that makes one and may take a `preset`.

        Raises:
            InputError: The file fails to run, or the plant breaks the contract of `Plant`.
        """
        members = vars(_execute(self))
        if name not in members:
            known = [key for key, value in members.items() if _is_concrete_plant(value)]
            raise InputError(f'{self.path}: has no "{name}". {suggest(name, known)}')
        with self.translate_user_errors(InputError):
            plant = factory = members[name]
            if inspect.isabstract(factory):
                missing = ", ".join(sorted(factory.__abstractmethods__))
                raise InputError(f"{self.path}: {name} lacks {missing}. Define each as a method.")
            if callable(factory) and not isinstance(factory, Plant):
                takes_preset = "preset" in inspect.signature(factory).parameters
                plant = factory(preset=preset) if takes_preset else factory()
            if not isinstance(plant, Plant):
                raise InputError(f"{self.path}: {name} is not a plant. Derive it from shred_edge.Plant.")
            self._check(name, plant)
        return plant

    @contextmanager
    def translate_user_errors(self, kind: type[ShredError] = ShredError) -> Iterator[None]:
        """Re-raise any other exception as `kind`, naming the last line of this file in its traceback."""
        try:
            yield
        except ShredError:
            raise
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == str(self.path)]
            place = f", line {lines[-1]}" if lines else ""
            raise kind(f"{self.path}{place}: {type(error).__name__}: {error}. Fix the plant.") from error

    def _check(self, name: str, plant: Plant[Any]) -> None:
        """Check the required attributes, the shape of a reading, and that `step` leaves a state alone."""
        for key, (accepts, wanted) in REQUIRED_ATTRIBUTES.items():
            if not accepts(value := getattr(plant, key, None)):
                raise InputError(f"{self.path}: {name}.{key} is {value!r}. Make it {wanted}.")
        state = plant.start(plant.scenario(np.random.default_rng(0)))
        reading = np.array(plant.sense(state))
        if np.shape(reading) != (len(plant.sensors),):
            raise InputError(
                f"{self.path}: {name}.sense gave shape {np.shape(reading)}. "
                f"Return one value for each of the {len(plant.sensors)} sensors."
            )
        with np.errstate(all="ignore"):
            plant.step(plant.step(state, np.ones(plant.control_size)), np.ones(plant.control_size))
        if not np.array_equal(plant.sense(state), reading, equal_nan=True):
            raise InputError(
                f"{self.path}: {name} reads differently from one state after a step. Have `step` return a "
                "new state and leave the old one alone, and have `sense` depend on the state only."
            )


@cache
def _execute(file: PlantFile) -> ModuleType:
    """Run the file like a script, so that it can import its neighbours, but skip its `__main__` block."""
    module = ModuleType(f"shred_plant_{file.path.stem}")
    module.__file__, sys.modules[module.__name__] = str(file.path), module
    sys.path.insert(0, folder := str(file.path.parent))
    try:
        with file.translate_user_errors(InputError):
            exec(compile(file.text, file.path, "exec"), vars(module))
    finally:  # move the folder to the end, so that a neighbour cannot shadow a library that we import
        sys.path.remove(folder)
        sys.path.append(folder)
    return module


def _is_concrete_plant(value: object) -> bool:
    concrete = isinstance(value, type) and issubclass(value, Plant) and not inspect.isabstract(value)
    return concrete or isinstance(value, Plant)
