"""Encode commands as text or bytes: bare numbers, JSON, packed float32, or a user's template."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shred_bridge.channels import Actuator
from shred_bridge.codecs.text.value import SWITCH_STATES
from shred_common.errors import InputError, suggest

Values = NDArray[np.float32]
Commands = Mapping[str, Values]  # a flat array for each actuator, by name
Pause = Callable[[], None]  # called during long work, to let the control loop's thread run

PIECE = 128  # values formatted between two pauses

_PLACEHOLDER = re.compile(
    r"\{(?P<name>[^\s{}\[\]:\"'][^{}\[\]:\"']*)(?:\[(?P<index>[0-9]+)\])?(?::(?P<spec>[^{}]*))?\}"
)
_SPEC = re.compile(r"\+?[0-9]{0,2}(?:d|(?:\.[0-9]{1,2})?[feEg])")
_WORDS = re.compile(r"([A-Za-z]+)/([A-Za-z]+)")


def format_number(value: float | np.float32, spec: str = "") -> str:
    """Format a number by `spec`, or else with the fewest digits that give the same float32.

    The default never has an exponent: Arduino's parseFloat stops at the `e`, and so reads 1e-05 as 1.
    """
    if not spec:
        return np.format_float_positional(np.float32(value), trim="-")
    return format(round(float(value)) if spec.endswith("d") else float(value), spec)


def format_numbers(values: Values, spec: str = "") -> str:
    """Format each value as `format_number` does, with commas between."""
    if spec:
        return ",".join([format_number(value, spec) for value in values])
    text = ",".join(map(str, values))  # the same digits in a third of the time, but at times with an exponent
    if "e" in text:
        text = ",".join([format_number(float(word)) if "e" in word else word for word in text.split(",")])
    return text.replace(".0,", ",").removesuffix(".0")


def pack(values: Values) -> bytes:
    """Return the values as little-endian float32."""
    return values.astype("<f4", copy=False).tobytes()


def payload_encoder(actuator: Actuator, width: int, pause: Pause | None = None) -> Callable[[Values], bytes]:
    """Return the function that turns one actuator's `width` values into an MQTT payload.

    Raises:
        InputError: The actuator's template does not fit it.
    """
    if actuator.template is not None:
        names = dict.fromkeys(["value", actuator.name], actuator)
        template = Template(actuator.template, names, {actuator.name: width})
        return lambda values: template.fill({actuator.name: values}, pause).encode()
    if actuator.encoding == "float32":
        return pack
    if width == 1 and actuator.encoding == "json":
        return lambda values: format_number(values[0]).encode()
    if pause:
        return lambda values: f"[{_format_in_pieces(_format_nine_digits, values, pause)}]".encode()
    return lambda values: f"[{_format_nine_digits(values)}]".encode()


def line_encoder(
    template: str | None, newline: str, actuators: Sequence[Actuator], widths: Mapping[str, int]
) -> Callable[[Commands], bytes]:
    """Return the function that turns the commands of all of a link's actuators into text.

    Raises:
        InputError: The template does not fit the actuators.
    """
    if template is None or not actuators:
        return lambda commands: as_line(",".join([format_numbers(commands[n]) for n in widths]), newline)
    fill = Template(template, {actuator.name: actuator for actuator in actuators}, widths).fill
    return lambda commands: as_line(fill(commands), newline)


def as_line(text: str, newline: str) -> bytes:
    """Encode text, and end it with `newline` unless it has a line end of its own."""
    return (text if text.endswith(("\n", "\r")) else text + newline).encode()


def payload_pattern(actuator: Actuator) -> str:
    """Return the text around an actuator's values, which alone tells it from another on its topic."""
    return _PLACEHOLDER.sub("{}", actuator.template or "{}").strip()


def _format_nine_digits(values: Values) -> str:
    """Format with nine significant digits, which is fast and enough to restore any float32."""
    return ",".join(["%.9g"] * len(values)) % tuple(values.tolist())


def _format_in_pieces(write: Callable[[Values], str], values: Values, pause: Pause) -> str:
    """Format a wide field with pauses, so that it does not hold the GIL against the control loop."""
    pieces = []
    for start in range(0, len(values), PIECE):
        pause()
        pieces.append(write(values[start : start + PIECE]))
    return ",".join(pieces)


class _Placeholder(NamedTuple):
    """One `{name}` in a template: the values that it stands for, and their format."""

    actuator: str
    part: slice
    write: Callable[[Values], str]
    after: str  # the literal text up to the next placeholder


class Template:
    """A command's text, with {name}, {name:.2f}, {name[0]:d} or {name:ON/OFF}. Other braces are literal.

    Args:
        text: The template.
        names: The actuator that each placeholder's name stands for.
        widths: The number of values of each actuator. The template must send every one.

    Raises:
        InputError: A placeholder is malformed or unknown, a value is left out, or a format would change
            the safe value or round a limit to a value outside the limits.
    """

    def __init__(self, text: str, names: Mapping[str, Actuator], widths: Mapping[str, int]) -> None:
        matches = list(_PLACEHOLDER.finditer(text))
        starts, ends = [0, *(m.end() for m in matches)], [*(m.start() for m in matches), len(text)]
        literals = [text[start:end] for start, end in zip(starts, ends, strict=True)]
        if any("{{" in literal for literal in literals) or any(lit.endswith("{") for lit in literals[:-1]):
            raise InputError('the template has doubled braces. Write them singly: {"speed": {value}}.')
        self._start = literals[0]
        self._placeholders = [
            _placeholder(m, after, names, widths) for m, after in zip(matches, literals[1:], strict=True)
        ]
        for name, width in widths.items():
            parts = [range(width)[each.part] for each in self._placeholders if each.actuator == name]
            if len({point for part in parts for point in part}) < width:
                missing = f"some of {{{name}}}" if parts else f"{{{name}}}"
                raise InputError(f"the template leaves out {missing}. Put it in.")

    def fill(self, commands: Commands, pause: Pause | None = None) -> str:
        text = self._start
        for actuator, part, write, after in self._placeholders:
            values = commands[actuator][part]
            text += (_format_in_pieces(write, values, pause) if pause else write(values)) + after
        return text


def _placeholder(
    match: re.Match[str], after: str, names: Mapping[str, Actuator], widths: Mapping[str, int]
) -> _Placeholder:
    name, index, spec = match["name"], match["index"], match["spec"] or ""
    if name not in names:
        raise InputError(
            f"the template has {match[0]}, which is not an actuator here. {suggest(name, names)}"
        )
    actuator = names[name]
    if index and int(index) >= widths[actuator.name]:
        raise InputError(f"the template has {match[0]}, but the last is [{widths[actuator.name] - 1}].")
    part = slice(int(index), int(index) + 1) if index else slice(None)
    if words := _WORDS.fullmatch(spec):
        return _Placeholder(
            actuator.name, part, _switch_writer(match[0], words[1], words[2], actuator), after
        )
    if spec and not _SPEC.fullmatch(spec):
        raise InputError(f"the template has {match[0]}. Write the format like :.3f, :.4e, :d or :ON/OFF.")
    if spec:
        _check_rounding(match[0], spec, actuator)
    return _Placeholder(actuator.name, part, partial(format_numbers, spec=spec), after)


def _switch_writer(placeholder: str, on: str, off: str, actuator: Actuator) -> Callable[[Values], str]:
    """Return the function that writes `on` for a value nearer to the actuator's max, and else `off`."""
    if SWITCH_STATES.get(on.lower()) == 0 or SWITCH_STATES.get(off.lower()) == 1:
        raise InputError(f"the template has {placeholder}. The word for max comes first: write :{off}/{on}.")
    middle = (actuator.min + actuator.max) / 2
    if not np.isfinite(middle) or actuator.safe not in (actuator.min, actuator.max):
        raise InputError(
            f"{placeholder} sends {on} for max and {off} for min. Set both, and make safe one of the two."
        )
    return lambda values: ",".join([on if value > middle else off for value in values.tolist()])


def _check_rounding(placeholder: str, spec: str, actuator: Actuator) -> None:
    """Refuse a format that would send a value outside the limits, or another safe value than the rig's."""
    for limit in filter(np.isfinite, [actuator.min, actuator.max]):
        printed = format_number(np.float32(limit), spec)
        if not actuator.min <= float(printed) <= actuator.max:
            raise InputError(
                f"{placeholder} would round the limit {limit:g} to {printed}. Change one of them."
            )
    safe = np.float32(actuator.safe)
    if np.float32(printed := format_number(safe, spec)) != safe:
        raise InputError(
            f"{placeholder} would send the safe value {format_number(safe)} as {printed}. "
            "Give the format more digits, or set safe to a value that it can write."
        )
