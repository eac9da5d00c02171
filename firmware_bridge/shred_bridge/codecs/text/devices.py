"""Tell apart the devices that share one topic or port, by the fields with which each names itself."""

import math
from collections import deque
from collections.abc import Collection
from itertools import groupby

from shred_bridge.channels import Where
from shred_bridge.codecs.text.line_syntax import Labelled
from shred_bridge.codecs.text.value import Cell

ID_LABELS = frozenset(
    spelling
    for label in ("id", "channel", "model", "device", "device_id", "sensor_id", "node", "node_id", "mac")
    for spelling in (label, label.upper(), label.title(), label.replace("_id", "Id"))
)
RECENT_MESSAGES = 16


def matches(where: Where, fields: Labelled) -> bool:
    """Whether a message has every value of `where`: text as it was printed, and a number by its value."""
    return all(
        (cell := fields.get(label))
        and wanted == ((cell.text or f"{cell.value:.15g}") if isinstance(wanted, str) else cell.value)
        for label, wanted in where
    )


def identity(fields: Labelled, readings: Collection[str] = ()) -> Where:
    """Return the fields by which a message seems to name its sender, other than the labels of `readings`."""
    labels = sorted(ID_LABELS.intersection(fields).difference(readings))
    return tuple((label, name) for label in labels if (name := _as_name(fields[label])) is not None)


class SenderHistory:
    """The senders of one sensor's recent values."""

    def __init__(self) -> None:
        self._recent: deque[Where] = deque(maxlen=RECENT_MESSAGES)

    def add(self, sender: Where) -> list[str]:
        """Note a sender. If several are taking turns, return the labels in which they differ.

        An id that changes and never comes back is a message counter, or a device that was replaced.
        """
        self._recent.append(sender)
        senders = set(self._recent)
        if len(senders) == 1 or len(senders) == len(list(groupby(self._recent))):
            return []
        return differing_labels(senders)


def differing_labels(senders: Collection[Where]) -> list[str]:
    """Return the labels whose value is not the same for all of these senders."""
    pairs = {pair for sender in senders for pair in sender}
    return sorted({pair[0] for pair in pairs if not all(pair in sender for sender in senders)})


def _as_name(cell: Cell) -> str | int | None:
    """Return a whole number or a word. A number with a fraction is a measurement, and names nothing."""
    if cell.value.is_integer() and abs(cell.value) < 1e15 and (cell.text.isdecimal() or not cell.text):
        return int(cell.value)
    is_word = cell.text.isprintable() and (cell.value.is_integer() or math.isnan(cell.value))
    return cell.text or None if is_word else None
