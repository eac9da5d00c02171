"""Arguments that several commands share, and how a result is printed."""

import json
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from shred_common.errors import InputError
from shred_runtime.inference.engines import ENGINE_CHOICES, PRECISION_CHOICES


def add_bundle(parser: ArgumentParser) -> None:
    parser.add_argument("bundle", type=Path, metavar="BUNDLE", help="a .shred file from `export`")


def add_engine(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--precision",
        choices=PRECISION_CHOICES,
        default="auto",
        help="auto (the default) takes int8 only where it is faster here and as accurate",
    )
    parser.add_argument(
        "--engine",
        choices=ENGINE_CHOICES,
        default="auto",
        help="auto (the default) takes the first of these that proves right, or a GPU that is faster",
    )


def add_plant(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--plant", metavar="FILE.py:NAME", help="your own simulator, to close the loop with. The file is run"
    )


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def show(args: Namespace, result: Any, text: str) -> None:
    print(json.dumps(result, indent=2) if args.json else text)


def refuse_to_overwrite(out: Path, *inputs: Path | None) -> None:
    if out.exists() and any(path and path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"{out}: is also an input, which would be lost. Name another file to write.")


def at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise ArgumentTypeError(f'"{text}" is not a whole number of at least {least}')
        return int(text)

    return whole_number


def seconds(text: str) -> float:
    if not 1e-6 <= float(text) < 1e9:
        raise ArgumentTypeError(f'"{text}" is not a positive number of seconds')
    return float(text)


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]
