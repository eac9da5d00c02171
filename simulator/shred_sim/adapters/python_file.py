"""Load a user's plant from `FILE.py:NAME`. The file is run only when the user has named it."""

import inspect
import sys
import threading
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
from shred_common.limits import MAX_CONTROL_SIZE, MAX_EPISODE_STEPS
from shred_sim.adapters.source import PlantSource
from shred_sim.code_hash import code_hash, text_hash
from shred_sim.plant import Plant

# For each attribute: a test of its value, and what to ask for if the test fails.
REQUIRED_ATTRIBUTES: dict[str, tuple[Callable[[Any], object], str]] = {
    "period_s": (lambda x: isinstance(x, int | float) and 0 < x < np.inf, "the seconds between two commands"),
    "steps": (
        lambda x: isinstance(x, int | np.integer) and 1 < x <= MAX_EPISODE_STEPS,
        f"the steps in an episode, at least 2 and at most {MAX_EPISODE_STEPS:,}",
    ),
    "control_size": (
        lambda x: isinstance(x, int | np.integer) and 0 < x <= MAX_CONTROL_SIZE,
        f"the number of control values, at most {MAX_CONTROL_SIZE:,}",
    ),
    "sensors": (
        lambda x: isinstance(x, list | tuple) and 0 < len(x) == len({n for n in x if isinstance(n, str)}),
        "a list with one name for each sensor",
    ),
}

_executing = threading.Lock()  # running a file changes `sys.path` and `sys.modules`
_imported_neighbours: dict[Path, list[str]] = {}  # the modules that each file's last run imported


@dataclass(frozen=True)
class PlantFile(PlantSource):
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
        """Run the file anew, and return the plant that it defines as `name`, which has never been called.

        `name` is a plant, or a class or function that makes one and may take a `preset`.

        Raises:
            InputError: The file fails to run, or `name` gives no plant.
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
        return plant

    def member(self, name: str, kind: str = "function") -> Callable[..., Any]:
        """Run the file anew, and return its function or class `name`."""
        members = vars(_execute(self))
        if not callable(found := members.get(name)):
            known = [
                key for key, value in members.items() if inspect.isfunction(value) or inspect.isclass(value)
            ]
            raise InputError(f'{self.path}: has no {kind} "{name}". {suggest(name, known)}')
        return found  # type: ignore[no-any-return]

    def function(self, name: str) -> Callable[..., Any]:
        """As `member`, for a function whose exceptions then name their line in the file."""
        return self.translate_user_errors(InputError, "function")(self.member(name))

    def version(self) -> str:
        return _version(self)

    def version_aliases(self) -> dict[str, str]:
        return {text_hash(self.path, self.text.encode()): self.version()}

    @contextmanager
    def translate_user_errors(
        self, kind: type[ShredError] = ShredError, what: str = "plant"
    ) -> Iterator[None]:
        """Re-raise any other exception as `kind`, naming the last line of this file in its traceback."""
        try:
            yield
        except ShredError:
            raise
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == str(self.path)]
            place = f", line {lines[-1]}" if lines else ""
            raise kind(f"{self.path}{place}: {type(error).__name__}: {error}. Fix the {what}.") from error

    def check(self, name: str, plant: Plant[Any]) -> None:
        """Check the required attributes, and the shape of a reading.

        Raises:
            InputError: The plant breaks the contract of `Plant`.
        """
        with self.translate_user_errors(InputError):
            for key, (accepts, wanted) in REQUIRED_ATTRIBUTES.items():
                if not accepts(value := getattr(plant, key, None)):
                    raise InputError(f"{self.path}: {name}.{key} is {value!r}. Make it {wanted}.")
            limits = np.array(plant.command_limits, float)
            if limits.size and (limits.shape != (plant.control_size, 2) or not (np.diff(limits) > 0).all()):
                raise InputError(
                    f"{self.path}: {name}.command_limits is {plant.command_limits!r}. "
                    "Make it a (lowest, highest) for each value of a command."
                )
            state = plant.start(plant.scenario(np.random.default_rng(0)))
            if (shape := np.shape(plant.sense(state))) != (len(plant.sensors),):
                raise InputError(
                    f"{self.path}: {name}.sense gave shape {shape}. "
                    f"Return one value for each of the {len(plant.sensors)} sensors."
                )
            plant.end_episode()


@cache
def _version(file: PlantFile) -> str:
    return code_hash(file.path, file.text.encode())


def _execute(file: PlantFile) -> ModuleType:
    """Run the file like a script, so that it can import its neighbours, but skip its `__main__` block.

    The neighbours that its last run imported are run again too, since they may hold an expert's state.
    """
    module, folder = ModuleType(f"shred_plant_{file.path.stem}"), str(file.path.parent)
    module.__file__ = str(file.path)
    with _executing:
        for name in _imported_neighbours.pop(file.path, []):
            sys.modules.pop(name, None)
        sys.modules[module.__name__] = module
        loaded = set(sys.modules)
        sys.path.insert(0, folder)
        try:
            with file.translate_user_errors(InputError):
                exec(compile(file.text, file.path, "exec"), vars(module))
        finally:  # move the folder to the end, so that a neighbour cannot shadow a library that we import
            sys.path.remove(folder)
            if folder not in sys.path:
                sys.path.append(folder)
        _imported_neighbours[file.path] = [
            name
            for name in set(sys.modules) - loaded
            if getattr(sys.modules[name], "__file__", None) == str(file.path.parent / f"{name}.py")
        ]
    return module


def _is_concrete_plant(value: object) -> bool:
    concrete = isinstance(value, type) and issubclass(value, Plant) and not inspect.isabstract(value)
    return concrete or isinstance(value, Plant)
