"""The options of `train` that say how the real rig differs from the simulator."""

from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path

from shred_edge.cli.options.data import channels, name_pairs

GAP_OPTIONS = ("noise", "resolution", "bias", "delay", "gain_error", "like", "like_controls")


def add_gap_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("how the real rig differs from the plant").add_argument
    for option, meaning in (
        ("--noise", "the standard deviation of the sensors' noise"),
        ("--resolution", "the step to which readings are rounded"),
        ("--bias", "the largest constant error of a sensor"),
    ):
        add(
            option, type=_sizes, metavar="SIZE", help=f"{meaning}, in their units. Or NAME=SIZE,... by sensor"
        )
    add("--delay", type=_steps, metavar="[LEAST:]MOST", help="the steps by which readings may be late")
    add(
        "--gain-error", type=float, metavar="SHARE", help="how far an actuator's gain may be off, such as 0.1"
    )
    add("--like", type=Path, metavar="LOG", help="a short log of the rig, from which to measure all five")
    add(
        "--like-controls",
        type=channels,
        metavar="COLUMN,...",
        help="that log's columns of commands (default: named as the controls are)",
    )


def _sizes(text: str) -> float | dict[str, float]:
    try:
        return {name: float(size) for name, size in name_pairs(text).items()} if "=" in text else float(text)
    except ValueError:
        raise ArgumentTypeError(f'"{text}" is not like 0.1, or T1=0.1,T2=0.3') from None


def _steps(text: str) -> int | list[int]:
    try:
        return [int(end) for end in text.split(":")] if ":" in text else int(text)
    except ValueError:
        raise ArgumentTypeError(f'"{text}" is not a number of steps, like 2 or 1:3') from None
