"""The options with which a user sets the bounds of a verdict."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from contextlib import suppress

# By field of `Thresholds`: the placeholder, and what else makes the command fail.
OPTIONS = {
    "max_ratio": ("X", "the cost is over X times the expert's"),
    "max_offset": ("E", "a lasting offset is more than E above the expert's, in the reading's units"),
    "min_gain_margin": ("X", "the loop does not settle on a twin whose gain is wrong by a factor of X"),
    "min_delay_margin": ("SECONDS", "the loop does not settle on a twin whose commands are this late"),
}


def add_thresholds(parser: ArgumentParser) -> None:
    for name, (placeholder, failure) in OPTIONS.items():
        parser.add_argument(
            f"--{name.replace('_', '-')}",
            type=_bound,
            metavar=placeholder,
            help=f"fail if {failure} (default: the verdict's own bound)",
        )


def given_thresholds(args: Namespace) -> dict[str, float | None]:
    return {name: getattr(args, name) for name in OPTIONS}


def _bound(text: str) -> float:
    """Parse a bound. A negative one, or NaN, is a mistake, and not a failed test."""
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise ArgumentTypeError(f'"{text}" is not a number of at least 0, such as 1.25')
