"""Command-line options that say how to read users' data."""

import re
from argparse import ArgumentParser, ArgumentTypeError

from shred_data.load import format_names
from shred_edge.cli.options.common import names

DATA_HELP = f"{format_names()} files, or folders of them"
DATA_OPTIONS = ("sensors", "controls", "period", "time", "skip")
EXPERT_OPTIONS = ("setpoints", "limits", "applied")


def add_data_options(parser: ArgumentParser) -> None:
    """Add the options named in `DATA_OPTIONS`, which are fields of `DataSelection`."""
    parser.add_argument(
        "--sensors",
        type=channels,
        metavar="a,b",
        help='the columns to read, or places in a field: "pressure[3,17]" or "pressure[random 3]"',
    )
    parser.add_argument("--controls", type=channels, metavar="u,v", help="the columns or arrays of commands")
    parser.add_argument(
        "--period",
        type=float,
        metavar="SECONDS",
        help="the time between control steps (default: the data's own)",
    )
    add_time(parser)
    parser.add_argument(
        "--skip", type=counts, metavar="FIELD=N,...", help="steps to leave out at the start of an array"
    )


def add_expert_options(parser: ArgumentParser) -> None:
    """Add the options named in `EXPERT_OPTIONS`, which tell what the user knows of the logged controller."""
    parser.add_argument(
        "--setpoints",
        type=name_pairs,
        metavar="READING=SETPOINT,...",
        help="each sensor that should follow a set point, and the sensor that holds that set point "
        "(default: found from the data)",
    )
    parser.add_argument(
        "--limits",
        type=ranges,
        metavar="CONTROL=LOW:HIGH,...",
        help="where each command saturates. A limit may be inf or -inf (default: found from the data)",
    )
    parser.add_argument(
        "--applied",
        type=name_pairs,
        metavar="CONTROL=COLUMN,...",
        help="the column that the plant really got, where that differs from the expert's command",
    )


def add_time(parser: ArgumentParser) -> None:
    """Add `--time` alone, for commands that take the channels and the period from a bundle."""
    parser.add_argument(
        "--time",
        metavar="COLUMN",
        help='the time column, such as "stamp (ms)", or none to take each row as a step '
        "(default: found by its name)",
    )


def channels(text: str) -> list[str]:
    """Parse a list of channels, split at commas outside brackets: `a,p[3,17]` names two."""
    return [
        name.strip() for name in re.split(r",(?![^\[\](),]*(?:,[^\[\](),]*)*[\])])", text) if name.strip()
    ]


def name_pairs(text: str) -> dict[str, str]:
    """Parse `NAME=NAME,NAME=NAME`."""
    pairs = [[part.strip() for part in item.split("=")] for item in channels(text)]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise ArgumentTypeError(f'"{text}" is not like a=b,c=d')
    return {pair[0]: pair[1] for pair in pairs}


def ranges(text: str) -> dict[str, list[float]]:
    """Parse `NAME=LOW:HIGH,NAME=LOW:HIGH`."""
    try:
        return {name: [float(end) for end in pair.split(":")] for name, pair in name_pairs(text).items()}
    except (ArgumentTypeError, ValueError):
        raise ArgumentTypeError(f'"{text}" is not like Q1=0:100,Q2=-5:5') from None


def counts(text: str) -> dict[str, int]:
    """Parse `NAME=N,NAME=N` as whole numbers by name."""
    pairs = [item.rpartition("=") for item in names(text)]
    if not all(name and count.strip().isdecimal() for name, _, count in pairs):
        raise ArgumentTypeError(f'"{text}" is not like control=30,velocity=200')
    return {name.strip(): int(count) for name, _, count in pairs}
