"""Snapshots of the public surface, and the rule by which today's code is compared with them.

A snapshot is a JSON file of what earlier releases promised. Today's code may offer more, but never less.
`python -m testkit.surface` adds what it offers to the snapshots, unless a promise is broken.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TESTS = ["app/tests/surface", "deploy/tests/boards/test_upgrade.py"]
REQUIRED = "required"  # the key of the one kind of list that may shrink, and must not grow
ANY = "any"  # in place of a list of choices
JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "string", list: "array", dict: "object"}


def broken_promises(promised, today, where):
    """One sentence for each part of `promised` that `today` does not keep.

    Dictionaries and lists may grow, other values must be equal, and None promises only that its key exists.
    """
    if isinstance(promised, dict) and isinstance(today, dict):
        for key, value in promised.items():
            if key not in today:
                yield f"{where}: {key} was removed or renamed"
            elif key == REQUIRED:
                yield from (f"{where}: {name} is newly required" for name in today[key] if name not in value)
            else:
                yield from broken_promises(value, today[key], f"{where} > {key}")
    elif isinstance(promised, list) and isinstance(today, list):
        yield from (f"{where}: {item} was removed or renamed" for item in promised if item not in today)
    elif promised is not None and promised != today and not _is_wider(today, promised):
        yield f"{where}: was {promised}, and is now {today}"


def _is_wider(today, promised):
    """Whether a list of choices has become any value, or an argument that was needed may be left out."""
    return (isinstance(promised, list) and today == ANY) or (promised, today) == ("one", "?")


def assert_kept(promised, today, where):
    broken = list(broken_promises(promised, today, where))
    assert not broken, "\n  ".join(["This breaks what an earlier release promised:", *broken])


def key_types(*documents):
    """The JSON type at each key path of the documents, such as `{"rows[].step": "number"}`.

    A path that only ever holds null has the type None.
    """
    found = defaultdict(set)

    def visit(value, path):
        found[path].update([] if value is None else [JSON_TYPES[type(value)]])
        if isinstance(value, dict):
            for key, item in value.items():
                visit(item, f"{path}.{key}" if path else key)
        elif isinstance(value, list):
            for item in value:
                visit(item, f"{path}[]")

    for document in documents:
        visit(json.loads(json.dumps(document)), "")
    return {path: " or ".join(sorted(types)) or None for path, types in found.items() if path}


def is_extending(config):
    """Whether this run of pytest was started by `python -m testkit.surface`."""
    return config.getoption("--extend-surface", default=False)


class Snapshot:
    """One JSON file of promises, by subject."""

    def __init__(self, path, config):
        self._path, self._extending = path, is_extending(config)

    def check(self, today):
        """Fail unless `today` keeps every promise in the file."""
        self._check(self._read(), today)

    def check_subject(self, subject, today):
        """Fail unless `today` keeps every promise about this one subject."""
        stored = self._read()
        assert self._extending or subject in stored, f"{self._path.name} has nothing about {subject}"
        self._check({subject: stored.get(subject)}, {subject: today})

    def _check(self, promised, today):
        assert_kept(promised, today, self._path.stem)
        if self._extending:
            text = json.dumps(self._read() | today, indent=1, sort_keys=True)
            self._path.write_text(f"{text}\n", encoding="utf-8")

    def _read(self):
        if self._extending and not self._path.exists():
            return {}
        return json.loads(self._path.read_text(encoding="utf-8"))


class _ExtendOption:
    def pytest_addoption(self, parser):
        parser.addoption("--extend-surface", action="store_true", help="add to the snapshots")


if __name__ == "__main__":
    tests = [str(ROOT / test) for test in TESTS]
    sys.exit(pytest.main([*tests, "--extend-surface", *sys.argv[1:]], plugins=[_ExtendOption()]))
