"""What a user may choose about training, and its checks. See `docs/reference/training-settings.md`."""

import re
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from math import inf
from pathlib import Path
from typing import Any, Literal, NamedTuple

from shred_common.errors import InputError, suggest
from shred_common.text_files import read_toml
from shred_data.selection import DataSelection
from shred_train.recipes import RECIPES

# Only a windowed policy has these settings, so giving one asks for that encoder, unless `encoder` is given.
WINDOW_KEYS = {
    "window",
    "jitter",
    "hidden",
    "layers",
    "decoder",
    "cell",
    "layer_norm",
    "forecaster_hidden",
    "forecaster_layers",
}
GAP_KEYS = ("noise", "resolution", "bias", "delay", "gain_error")  # see `shred_sim.rig_gap.RigGap`


@dataclass(frozen=True)
class Settings(DataSelection):
    """The settings of one training run. None leaves a choice to the data and the recipe.

    The field names are the keys of a config file, and run folders store them. Each needs an entry in `RULES`.
    """

    recipe: Literal["default", "paper"] = "default"
    encoder: Literal["auto", "window", "stateful"] | None = None  # None: auto, but see `WINDOW_KEYS`
    max_weights: int | None = None
    window: int = 25  # rows that the networks read, the current one included
    epochs: int | None = None
    rounds: int = 3
    relabel: bool = True  # add DAgger rollouts in later rounds, if there is a plant
    jitter: dict[str, float] = field(default_factory=dict)  # by sensor, in its standard deviations
    energy: float = 0.99999  # the share of a field's energy that POD keeps
    ranks: dict[str, int] = field(default_factory=dict)  # POD modes, by output
    by_component: bool | None = None
    hidden: int = 64
    layers: int = 2
    decoder: tuple[int, ...] = (350, 400)
    cell: Literal["lstm", "gru"] = "lstm"
    layer_norm: bool = False
    forecaster_hidden: int | None = None
    forecaster_layers: int = 1
    noise: float | dict[str, float] | None = None  # for every sensor but the set points, or by sensor
    resolution: float | dict[str, float] | None = None
    bias: float | dict[str, float] | None = None
    delay: int | tuple[int, int] | None = None  # the most steps, or the fewest and the most
    gain_error: float | None = None

    def to_json(self) -> dict[str, Any]:
        """Return every setting, in the order of `RULES`. A checkpoint's identity depends on that order."""
        values = asdict(self)
        values["limits"] = {
            name: [None if x in (-inf, inf) else x for x in pair] for name, pair in self.limits.items()
        }
        # A release that knows no gap would refuse its keys.
        return {key: values[key] for key in RULES if key not in GAP_KEYS or values[key] is not None}

    def changed(self, source: str, changes: dict[str, Any]) -> "Settings":
        """Return a copy with these values checked and put in.

        Raises:
            InputError: A key is unknown or a value is unfit. The message starts with `source`.
        """
        for key, value in changes.items():
            if key not in RULES:
                raise InputError(f'{source}: there is no setting "{key}". {suggest(key, RULES)}')
            accepts, wanted = RULES[key]
            if not accepts(value):
                raise InputError(f"{source}: {key} is {value!r}. Make it {wanted}.")
        frozen: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in changes.items()}
        if self.encoder is None and (changes.keys() & WINDOW_KEYS or changes.get("recipe") == "paper"):
            frozen.setdefault("encoder", "window")
        return replace(self, **frozen)

    def limits_of(self, control: str, size: int) -> list[tuple[float, float] | None]:
        """The given limits of each value of a control: those of NAME[index], or else those of NAME."""
        given = (self.limits.get(f"{control}[{index}]") or self.limits.get(control) for index in range(size))
        return [as_range(pair) if pair else None for pair in given]

    def check_names(self, sensors: Sequence[str], controls: Sequence[str]) -> None:
        """Refuse set points and limits that name a channel which the data lack."""
        for key, names, kind, known in (
            ("setpoints", [*self.setpoints, *self.setpoints.values()], "sensor", sensors),
            (
                "limits",
                [n if n in controls else re.sub(r"\[\d+]$", "", n) for n in self.limits],
                "control",
                controls,
            ),
        ):
            for name in names:
                if name not in known:
                    raise InputError(f'--{key} names "{name}", which is not a {kind}. {suggest(name, known)}')
        for name, setpoint in self.setpoints.items():
            if name == setpoint:
                raise InputError(
                    f'--setpoints makes "{name}" its own set point. Write it as READING=SETPOINT.'
                )


def load_settings(config: Path | None, options: dict[str, Any], verb: str = "train") -> Settings:
    """Take the defaults, override them with the config file, and then with the options that are not None.

    `verb` is the command that an error in an option is blamed on.
    """
    settings = Settings().changed(str(config), read_toml(config)) if config else Settings()
    return settings.changed(verb, {key: value for key, value in options.items() if value is not None})


class Rule(NamedTuple):
    """Which values a setting accepts."""

    accepts: Callable[[Any], bool]
    wanted: str  # completes "Make it ..." in the error


def _whole(least: int, most: int) -> Rule:
    return Rule(lambda x: type(x) is int and least <= x <= most, f"a whole number from {least} to {most}")


def _positive(x: Any) -> bool:
    return type(x) in (int, float) and 0 < x < inf


def _is_range(x: Any) -> bool:
    """Two rising numbers. A run stores an infinite one as None, which JSON can hold."""
    if not (
        isinstance(x, list | tuple) and len(x) == 2 and all(v is None or type(v) in (int, float) for v in x)
    ):
        return False
    low, high = as_range(x)
    return low < high


def as_range(limits: Sequence[float | None]) -> tuple[float, float]:
    """The lowest and highest value of one entry of `limits`."""
    return (-inf if limits[0] is None else limits[0], inf if limits[1] is None else limits[1])


def _is_size(x: Any) -> bool:
    return type(x) in (int, float) and 0 <= x < inf


def _is_delay(x: Any) -> bool:
    ends = x if isinstance(x, list | tuple) else [0, x]
    return len(ends) == 2 and all(type(end) is int for end in ends) and 0 <= ends[0] <= ends[1] <= 1000


def _list_of(accepts: Callable[[Any], bool], wanted: str) -> Rule:
    return Rule(lambda x: isinstance(x, list | tuple) and all(map(accepts, x)), f"a list of {wanted}")


def _table_of(accepts: Callable[[Any], bool], example: str) -> Rule:
    return Rule(lambda x: isinstance(x, dict) and all(map(accepts, x.values())), f"like {{ {example} }}")


def _one_of(*choices: str) -> Rule:
    return Rule(lambda x: x in choices, " or ".join(f'"{choice}"' for choice in choices))


NAME = Rule(lambda x: isinstance(x, str) and bool(x), "a name")
NAMES = _list_of(NAME.accepts, "names")
SWITCH = Rule(lambda x: isinstance(x, bool), "true or false")
SIZES = Rule(
    lambda x: all(map(_is_size, x.values() if isinstance(x, dict) else [x])),
    "a size in the sensors' units, or one for each sensor, like { T1 = 0.1 }",
)
WIDTH, STEPS = _whole(1, 4096), _whole(0, 10**9)
RULES: dict[str, Rule] = {
    "recipe": _one_of(*RECIPES),
    "sensors": NAMES,
    "controls": NAMES,
    "estimates": NAMES,
    "period": Rule(_positive, "a positive number of seconds"),
    "time": Rule(lambda x: isinstance(x, str) and bool(x), 'a column\'s name, or "none"'),
    "skip": _table_of(STEPS.accepts, "velocity = 100"),
    "window": _whole(1, 10_000),
    "epochs": _whole(1, 1_000_000),
    "rounds": _whole(1, 100),
    "relabel": SWITCH,
    "jitter": _table_of(_positive, "density = 3"),
    "seed": _whole(0, 2**32 - 1),
    "energy": Rule(lambda x: type(x) in (int, float) and 0 < x <= 1, "a share above 0, and at most 1"),
    "ranks": _table_of(WIDTH.accepts, "control = 30"),
    "by_component": SWITCH,
    "hidden": WIDTH,
    "layers": _whole(1, 8),
    "decoder": _list_of(WIDTH.accepts, "layer widths"),
    "cell": _one_of("lstm", "gru"),
    "layer_norm": SWITCH,
    "forecaster_hidden": WIDTH,
    "forecaster_layers": _whole(1, 8),
    "encoder": _one_of("auto", "window", "stateful"),
    "max_weights": _whole(1, 10**9),
    "setpoints": _table_of(NAME.accepts, 'T1 = "SP1"'),
    "limits": _table_of(_is_range, "Q1 = [0, 100]"),
    "applied": _table_of(NAME.accepts, 'command = "plant_input"'),
    "noise": SIZES,
    "resolution": SIZES,
    "bias": SIZES,
    "delay": Rule(_is_delay, "the most steps, or the fewest and the most, like [1, 3]"),
    "gain_error": Rule(lambda x: _is_size(x) and x < 1, "a share below 1, such as 0.1"),
}
