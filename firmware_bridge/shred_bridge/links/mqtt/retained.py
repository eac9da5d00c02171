"""Tells a retained message that is news from one that a later message has replaced."""

from collections import deque

MAX_REMEMBERED = 64  # payloads since the broker was last asked


class RetainedHistory:
    """What is known of the message that the broker retains on one topic.

    The broker sends that message on every subscription, even if an unretained one has followed it. MQTT
    3.1.1 does not say whether a live message was retained, so the link subscribes again to find out.

    Attributes:
        outdated: A live message has come since the link last subscribed, and may be the retained one now.
    """

    def __init__(self) -> None:
        self.outdated = False
        self._retained: bytes | None = None
        self._live: deque[bytes] = deque(maxlen=MAX_REMEMBERED)

    @property
    def empty(self) -> bool:
        return self._retained is None and not self._live

    def add_live(self, payload: bytes) -> None:
        self._live.append(payload)
        self.outdated = True

    def add_retained(self, payload: bytes) -> bool:
        """Note the retained message, and return whether it was published while we were not listening."""
        is_news = payload != self._retained and payload not in self._live
        self._retained = payload
        self._live.clear()
        return is_news
