"""Flatten a JSON object to labelled values: {"a": {"b": [7]}} has 7 at the label a.b[0]."""

import json
import math
import re
from typing import Any

from shred_bridge.codecs.text.value import MISSING, Cell, attach_signs, read_cell
from shred_bridge.drop_counter import Unreadable

MAX_DEPTH = 8
MAX_LABEL = 256

_BARE_WORD = re.compile(r"(?<=[:,\[]) ?-?(?:nan|inf|ovf|None|(True|False))(?= ?[,}\]])")


class _Pairs(list[tuple[str, Any]]):
    """An object's members as a list, so that a repeated key can be detected."""


_DECODER = json.JSONDecoder(object_pairs_hook=_Pairs, parse_int=float)


def is_json_object(text: str) -> bool:
    return text.startswith(("{", "[{"))


def read_json_object(text: str) -> dict[str, Cell]:
    """Return every leaf by its label, as NaN if it is neither a number nor a switch's state.

    Raises:
        Unreadable: The JSON is malformed, repeats a key, or is nested too deep.
    """
    try:
        try:
            members = _DECODER.decode(text)
        except ValueError:
            # Serial.print writes a bare nan, and MicroPython prints a dict with single quotes.
            quoted = text if '"' in text else text.replace("'", '"')
            members = _DECODER.decode(_BARE_WORD.sub(lambda word: (word[1] or "null").lower(), quoted))
    except ValueError:
        raise Unreadable("malformed", "it is not whole JSON") from None
    except RecursionError:
        raise _too_deep() from None
    cells: dict[str, Cell] = {}
    _flatten(members, "", 0, cells)
    return cells


def _flatten(node: Any, label: str, depth: int, cells: dict[str, Cell]) -> None:
    if len(label) > MAX_LABEL:
        return
    if not isinstance(node, list):
        if label in cells:
            raise Unreadable("malformed", f"it has {label!r} twice")
        cells[label] = Cell(node) if isinstance(node, float) else _other_leaf(node)
    elif depth == MAX_DEPTH:
        raise _too_deep()
    elif isinstance(node, _Pairs):
        for key, child in node:
            _flatten(child, f"{label}.{key}" if depth else key, depth + 1, cells)
    else:
        for position, child in enumerate(node):
            _flatten(child, f"{label}[{position}]", depth + 1, cells)


def _other_leaf(leaf: str | bool | None) -> Cell:
    if leaf is None:
        return MISSING
    text = leaf if isinstance(leaf, str) else json.dumps(leaf)
    return read_cell(attach_signs(text)) or Cell(math.nan, text=text.strip())


def _too_deep() -> Unreadable:
    return Unreadable("too deep", f"its JSON is nested more than {MAX_DEPTH} deep")
