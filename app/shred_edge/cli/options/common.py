"""Options and argument types that many commands share, and the printing of a result."""

import json
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from shred_runtime.inference.engines import ENGINE_CHOICES, PRECISION_CHOICES


def add_bundle(parser: ArgumentParser) -> None:
    parser.add_argument("bundle", type=Path, metavar="BUNDLE", help="a .shred file written by `export`")


def add_engine(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--precision",
        choices=PRECISION_CHOICES,
        default="auto",
        help="the precision of the network. auto chooses int8 only if it is as accurate, and faster on the "
        "machine that runs it (default: %(default)s)",
    )
    parser.add_argument(
        "--engine",
        choices=ENGINE_CHOICES,
        default="auto",
        help="the inference engine. auto chooses the first that is installed and passes the bundle's "
        "self-test, or the GPU if that is faster. To control a rig, it tries c first, which needs Linux and "
        "a compiler (default: %(default)s)",
    )


def add_plant(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--plant",
        metavar="PLANT",
        help="a twin from `identify`, as NAME.twin; your own simulator, as FILE.py:NAME, gym:ID or "
        "MODEL.fmu, whose code is run; or a built-in plant (default: the one that made the data)",
    )
    add_expert(parser)


def add_expert(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--expert",
        metavar="FILE.py:NAME",
        help="a function from an observation to an action, or a class of such functions, which is made anew "
        "for each episode (default: the plant's own expert)",
    )


def add_report(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--report", type=Path, metavar="FILE.html", help="also write an HTML report with charts"
    )


def add_seed(parser: ArgumentParser, what: str) -> None:
    parser.add_argument(
        "--seed",
        type=at_least(0),
        default=0,
        metavar="N",
        help=f"the random seed for {what} (default: %(default)s)",
    )


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def show(args: Namespace, result: Any, text: str) -> None:
    """Print the result as JSON if the user gave --json, and else print the text."""
    print(json.dumps(result, indent=2) if args.json else text)


def at_least(minimum: int) -> Callable[[str], int]:
    """Make an argument type for whole numbers of at least `minimum`."""

    def whole_number(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise ArgumentTypeError(f'"{text}" is not a whole number of at least {minimum}')
        return int(text)

    return whole_number


def seconds(text: str) -> float:
    """Parse a positive, finite duration."""
    if not 1e-6 <= float(text) < 1e9:
        raise ArgumentTypeError(f'"{text}" is not a positive number of seconds')
    return float(text)


def names(text: str) -> list[str]:
    """Parse a comma-separated list."""
    return [name.strip() for name in text.split(",") if name.strip()]


def add_shadow(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--shadow",
        action="store_true",
        help="compute every command, but leave the rig to its present controller until `handover`",
    )
