"""Checked access to one table of a TOML file, with errors that name the file, the table and the key."""

import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from shred_common.errors import InputError, suggest
from shred_common.paths import expand_home

T = TypeVar("T")
D = TypeVar("D")

MAX_FLOAT32 = 3.4e38  # readings and commands are float32
TYPE_DESCRIPTIONS = {str: "text in quotes", int: "a whole number", bool: "true or false", dict: "a table"}


class TomlTable:
    """A TOML table whose getters check each value's type, and raise InputError if it is wrong.

    No message repeats a text value, which might be a password.

    Args:
        path: The TOML file, for messages and for resolving relative paths.
        title: How messages name this table, such as `sensor "theta"`. Empty for the top level.
        entries: The parsed keys and values.
    """

    def __init__(self, path: Path, title: str, entries: dict[str, Any]) -> None:
        self.path = path
        self.entries = entries
        self._title = title

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def refuse(self, problem: str) -> NoReturn:
        """Raise an InputError that names this file and table, and then the problem."""
        raise InputError(": ".join(filter(None, [str(self.path), self._title, problem])))

    def check(self, function: Callable[..., T], *arguments: object) -> T:
        """Call `function`, and add this file and table to the message of any InputError from it."""
        try:
            return function(*arguments)
        except InputError as error:
            self.refuse(str(error))

    def allow(self, keys: Sequence[str]) -> None:
        """Refuse any key that is not in `keys`, so that a misspelt setting is not ignored."""
        for key in self.entries:
            if key not in keys:
                self.refuse(f'"{key}" is not a setting here. {suggest(key, keys)}')

    def get(self, key: str, kind: type[T], default: D) -> T | D:
        """An optional value of the type `kind`: str, int, bool or dict."""
        return self.need(key, kind) if key in self else default

    def need(self, key: str, kind: type[T]) -> T:
        """A required value of the type `kind`: str, int, bool or dict."""
        if key not in self:
            self.refuse(f"{key} is missing. Add it, as {TYPE_DESCRIPTIONS[kind]}.")
        value: T = self.entries[key]
        if type(value) is not kind:
            self.refuse(f"{key} must be {TYPE_DESCRIPTIONS[kind]}.")
        return value

    def count(self, key: str, default: D, most: int) -> int | D:
        """An optional whole number from 1 to `most`."""
        if key in self and not 1 <= self.need(key, int) <= most:
            self.refuse(f"{key} must be from 1 to {most}.")
        return self.get(key, int, default)

    def choice(self, key: str, choices: Sequence[str]) -> str:
        """One of `choices`, of which the first is the default."""
        value = self.get(key, str, choices[0])
        if value not in choices:
            self.refuse(f"that {key} is not known. {suggest(value, choices)}")
        return value

    def number(self, key: str, default: D) -> float | D:
        """An optional number that fits a float32. It may be infinite only where the default is."""
        if key not in self:
            return default
        value = self.entries[key]
        if not _is_number(value) or (math.isinf(value) and value != default):
            self.refuse(f"{key} must be a finite number, without quotes.")
        return float(value)

    def numbers(self, key: str) -> tuple[float, ...] | None:
        """An optional list of at least one number. Infinities are allowed."""
        if key not in self:
            return None
        values = self.entries[key]
        if not (isinstance(values, list) and values and all(map(_is_number, values))):
            self.refuse(f"{key} must be a list of numbers, such as [0, 1.5].")
        return tuple(map(float, values))

    def file(self, key: str) -> Path | None:
        """An optional path. A relative one starts from the folder of the TOML file."""
        return self.path.parent / self.check(expand_home, self.need(key, str), key) if key in self else None

    def inner(self, key: str) -> "TomlTable":
        """The required table under `key`, which messages name after this one."""
        return TomlTable(self.path, f"{self._title}: {key}", self.need(key, dict))

    def with_entries(self, more: dict[str, Any]) -> "TomlTable":
        return TomlTable(self.path, self._title, self.entries | more)

    def tables(self, key: str, noun: str) -> Iterator[tuple[str, "TomlTable"]]:
        """Yield each named table under `key`. `noun`, such as "sensor", is what messages call one."""
        for name, entries in self.get(key, dict, dict[str, Any]()).items():
            if not name.strip() or not name.isprintable():
                self.refuse(f"{name!r} cannot name a {noun}. Use visible characters.")
            if not isinstance(entries, dict):
                self.refuse(f'{noun} "{name}" must be a table: {name} = {{ ... }}.')
            yield name, TomlTable(self.path, f'{noun} "{name}"', entries)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and (abs(value) <= MAX_FLOAT32 or abs(value) == math.inf)
