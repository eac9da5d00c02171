"""What a user may choose about training, and the two recipes. `docs/guides/training.md` explains each key."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import inf
from pathlib import Path
from typing import Any, Literal

from shred_common.errors import InputError, suggest
from shred_common.text_files import read_toml
from shred_data.selection import DataSelection


@dataclass(frozen=True)
class Settings(DataSelection):
    """None leaves the choice to the data and the recipe."""

    recipe: Literal["default", "paper"] = "default"
    window: int = 25
    epochs: int | None = None
    rounds: int = 3
    relabel: bool = True
    jitter: dict[str, float] = field(default_factory=dict)
    energy: float = 0.99999
    ranks: dict[str, int] = field(default_factory=dict)
    by_component: bool | None = None
    hidden: int = 64
    layers: int = 2
    decoder: tuple[int, ...] = (350, 400)
    cell: Literal["lstm", "gru"] = "lstm"
    layer_norm: bool = False
    forecaster_hidden: int | None = None
    forecaster_layers: int = 1

    @property
    def paper(self) -> bool:
        return self.recipe == "paper"

    def changed(self, source: str, changes: dict[str, Any]) -> "Settings":
        """With these values checked and put in. `source` names them in an error."""
        for key, value in changes.items():
            if key not in RULES:
                raise InputError(f'{source}: there is no setting "{key}". {suggest(key, RULES)}')
            accepts, wanted = RULES[key]
            if not accepts(value):
                raise InputError(f"{source}: {key} is {value!r}. Make it {wanted}.")
        frozen: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in changes.items()}
        return replace(self, **frozen)


def load_settings(config: Path | None, options: dict[str, Any], verb: str = "train") -> Settings:
    """The defaults, then the config file, then the options that are not None."""
    settings = Settings().changed(str(config), read_toml(config)) if config else Settings()
    return settings.changed(verb, {key: value for key, value in options.items() if value is not None})


Rule = tuple[Callable[[Any], bool], str]


def _whole(least: int, most: int) -> Rule:
    return lambda x: type(x) is int and least <= x <= most, f"a whole number from {least} to {most}"


def _positive(x: Any) -> bool:
    return type(x) in (int, float) and 0 < x < inf


def _list_of(accepts: Callable[[Any], bool], wanted: str) -> Rule:
    return lambda x: isinstance(x, list | tuple) and all(map(accepts, x)), f"a list of {wanted}"


NAMES = _list_of(lambda x: isinstance(x, str) and bool(x), "names")
SWITCH: Rule = (lambda x: isinstance(x, bool), "true or false")
WIDTH, STEPS = _whole(1, 4096), _whole(0, 10**9)
RULES: dict[str, Rule] = {
    "recipe": (lambda x: x in ("default", "paper"), '"default" or "paper"'),
    "sensors": NAMES,
    "controls": NAMES,
    "estimates": NAMES,
    "period": (_positive, "a positive number of seconds"),
    "time": (lambda x: isinstance(x, str) and bool(x), 'a column\'s name, or "none"'),
    "skip": (lambda x: isinstance(x, dict) and all(map(STEPS[0], x.values())), "like { velocity = 100 }"),
    "window": _whole(1, 10_000),
    "epochs": _whole(1, 1_000_000),
    "rounds": _whole(1, 100),
    "relabel": SWITCH,
    "jitter": (lambda x: isinstance(x, dict) and all(map(_positive, x.values())), "like { density = 3 }"),
    "seed": _whole(0, 2**32 - 1),
    "energy": (lambda x: type(x) in (int, float) and 0 < x <= 1, "a share above 0, and at most 1"),
    "ranks": (lambda x: isinstance(x, dict) and all(map(WIDTH[0], x.values())), "like { control = 30 }"),
    "by_component": SWITCH,
    "hidden": WIDTH,
    "layers": _whole(1, 8),
    "decoder": _list_of(WIDTH[0], "layer widths"),
    "cell": (lambda x: x in ("lstm", "gru"), '"lstm" or "gru"'),
    "layer_norm": SWITCH,
    "forecaster_hidden": WIDTH,
    "forecaster_layers": _whole(1, 8),
}
