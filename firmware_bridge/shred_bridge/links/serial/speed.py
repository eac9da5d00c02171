"""Refuse a serial link whose baud rate is too low for the control period."""

from collections.abc import Callable

import numpy as np

from shred_bridge.codecs.commands import Commands
from shred_bridge.links.base import LinkContext
from shred_bridge.links.serial.settings import SerialSettings
from shred_common.errors import InputError

TYPICAL_COMMAND = -1.2345678  # for estimating the length of a command as text


def refuse_if_slow(
    settings: SerialSettings, context: LinkContext, encode: Callable[[Commands], bytes], reading_size: int
) -> None:
    """Raise `InputError` if one step's commands, or its `reading_size` bytes, take over a period."""
    typical = {name: np.full(width, TYPICAL_COMMAND, np.float32) for name, width in context.widths.items()}
    for count, noun, size, fix in [
        (sum(context.widths.values()), "value", len(encode(typical)), ", or send POD coefficients"),
        (len(context.sensors), "reading", reading_size, ""),
    ]:
        if count:
            subject = f"1 {noun} takes" if count == 1 else f"{count} {noun}s take"
            check_duration(settings, context, subject, size, fix)


def check_duration(
    settings: SerialSettings, context: LinkContext, subject: str, size: float, fix: str
) -> None:
    """Raise `InputError` if `size` bytes take over a period. `subject` and `fix` go into the message."""
    has_baud_rate = not settings.port.startswith(("socket://", "loop://"))
    if has_baud_rate and not context.lockstep and (seconds := settings.seconds_for(size)) > context.period_s:
        raise InputError(
            f"{subject} {1000 * seconds:.4g} ms at {settings.baud} baud, "
            f"and the period is {1000 * context.period_s:g} ms. Raise baud{fix}."
        )
