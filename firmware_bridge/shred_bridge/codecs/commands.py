"""Commands as text or bytes: bare numbers, JSON, packed float32 and users' templates."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shred_bridge.channels import Actuator
from shred_common.errors import InputError, suggest

Values = NDArray[np.float32]
Commands = Mapping[str, Values]
Pause = Callable[[], None]  # lets a thread with more urgent work go first

PIECE = 128  # values written between two pauses

_PLACEHOLDER = re.compile(
    r"\{(?P<name>[^\s{}\[\]:\"'][^{}\[\]:\"']*)(?:\[(?P<index>[0-9]+)\])?(?::(?P<spec>[^{}]*))?\}"
)
_SPEC = re.compile(r"\+?[0-9]{0,2}(?:d|(?:\.[0-9]{1,2})?[feEg])")


def format_number(value: float | np.float32, spec: str = "") -> str:
    """By default, the fewest digits that give the same float32, and never an exponent.

    Arduino's parseFloat stops at the `e`, and so reads 1e-05 as 1.
    """
    if not spec:
        return np.format_float_positional(np.float32(value), trim="-")
    return format(round(float(value)) if spec.endswith("d") else float(value), spec)


def format_numbers(values: Values, spec: str = "") -> str:
    if spec:
        return ",".join([format_number(value, spec) for value in values])
    words = map(str, values)  # the same digits in a third of the time, but at times with an exponent
    return ",".join(
        [format_number(float(word)) if "e" in word else word.removesuffix(".0") for word in words]
    )


def pack(values: Values) -> bytes:
    return values.astype("<f4", copy=False).tobytes()


def payload_encoder(actuator: Actuator, width: int, pause: Pause | None = None) -> Callable[[Values], bytes]:
    """How one actuator's values become an MQTT payload."""
    if actuator.template is not None:
        names = dict.fromkeys(["value", actuator.name], actuator)
        template = Template(actuator.template, names, {actuator.name: width})
        return lambda values: template.fill({actuator.name: values}, pause).encode()
    if actuator.encoding == "float32":
        return pack
    if width == 1 and actuator.encoding == "json":
        return lambda values: format_number(values[0]).encode()
    if pause:
        return lambda values: f"[{_in_pieces(_nine_digits, values, pause)}]".encode()
    return lambda values: f"[{_nine_digits(values)}]".encode()


def _nine_digits(values: Values) -> str:
    return ",".join(["%.9g"] * len(values)) % tuple(values.tolist())


def _in_pieces(write: Callable[[Values], str], values: Values, pause: Pause) -> str:
    """Writing a wide field at one go would keep the interpreter from every other thread meanwhile."""
    pieces = []
    for start in range(0, len(values), PIECE):
        pause()
        pieces.append(write(values[start : start + PIECE]))
    return ",".join(pieces)


class _Slot(NamedTuple):
    actuator: str
    part: slice
    spec: str
    after: str


class Template:
    """Text with {name}, {name:.2f} or {name[0]:d} in it. Other braces stand for themselves, as in JSON."""

    def __init__(self, text: str, names: Mapping[str, Actuator], widths: Mapping[str, int]) -> None:
        matches = list(_PLACEHOLDER.finditer(text))
        starts, ends = [0, *(m.end() for m in matches)], [*(m.start() for m in matches), len(text)]
        literals = [text[start:end] for start, end in zip(starts, ends, strict=True)]
        if any("{{" in literal for literal in literals) or any(lit.endswith("{") for lit in literals[:-1]):
            raise InputError('the template has doubled braces. Write them singly: {"speed": {value}}.')
        self._start = literals[0]
        self._slots = [_slot(m, after, names, widths) for m, after in zip(matches, literals[1:], strict=True)]
        for name, width in widths.items():
            parts = [range(width)[slot.part] for slot in self._slots if slot.actuator == name]
            if len({point for part in parts for point in part}) < width:
                raise InputError(f"the template leaves out {'some of ' * bool(parts)}{{{name}}}. Put it in.")

    def fill(self, commands: Commands, pause: Pause | None = None) -> str:
        text = self._start
        for actuator, part, spec, after in self._slots:
            values = commands[actuator][part]
            if pause:
                text += _in_pieces(partial(format_numbers, spec=spec), values, pause) + after
            else:
                text += format_numbers(values, spec) + after
        return text


def _slot(
    match: re.Match[str], after: str, names: Mapping[str, Actuator], widths: Mapping[str, int]
) -> _Slot:
    name, index, spec = match["name"], match["index"], match["spec"] or ""
    if name not in names:
        raise InputError(
            f"the template has {match[0]}, which is not an actuator here. {suggest(name, names)}"
        )
    actuator = names[name]
    if index and int(index) >= widths[actuator.name]:
        raise InputError(f"the template has {match[0]}, but the last is [{widths[actuator.name] - 1}].")
    if spec and not _SPEC.fullmatch(spec):
        raise InputError(f"the template has {match[0]}. Write the format like :.3f, :.4e or :d.")
    for limit in filter(np.isfinite, [actuator.min, actuator.max] if spec else []):
        printed = format_number(np.float32(limit), spec)
        if not actuator.min <= float(printed) <= actuator.max:
            raise InputError(f"{match[0]} would round the limit {limit:g} to {printed}. Change one of them.")
    return _Slot(actuator.name, slice(int(index), int(index) + 1) if index else slice(None), spec, after)
