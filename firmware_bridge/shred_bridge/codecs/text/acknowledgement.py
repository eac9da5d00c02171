"""Recognise the line with which a device acknowledges a command."""

import math
import re

from shred_bridge.codecs.text.line_syntax import decode
from shred_bridge.codecs.text.value import NUMBER

VALUE = "{value}"  # the `ack` of a device that answers a command with its value

_NUMBER = re.compile(NUMBER)


def acknowledges(line: bytes, command: bytes, ack: bool | str | None) -> bool:
    """Whether `line` acknowledges one line of a command.

    Args:
        line: What the device sent.
        command: What it was sent.
        ack: The rig file's setting: True for any line, `VALUE`, or the text that the line must start with.
    """
    if not isinstance(ack, str):
        return bool(ack)
    reply, sent = decode(line), decode(command)
    if ack != VALUE:
        return reply.startswith(ack)
    if reply == sent:
        return True
    if not (_NUMBER.fullmatch(reply) and (numbers := _NUMBER.findall(sent))):
        return False
    return math.isclose(float(reply), float(numbers[-1]), rel_tol=1e-6, abs_tol=0.99 * _last_digit(reply))


def _last_digit(number: str) -> float:
    """The worth of a number's last digit. A device may print fewer digits than it was sent."""
    digits, _, exponent = number.lower().partition("e")
    return float(f"0.{'0' * len(digits.partition('.')[2])}1e{exponent or 0}") * 10
