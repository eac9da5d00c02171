"""Writes log messages from a thread of its own, so that a full pipe or a paused terminal stops no run."""

import logging
import queue
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

Messages = queue.SimpleQueue[tuple[logging.Handler, logging.LogRecord] | None]


class _Deferred(logging.Handler):
    """Stands in for a handler, and queues what that one is to write."""

    def __init__(self, handler: logging.Handler, messages: Messages) -> None:
        super().__init__(handler.level)
        self._handler, self._messages = handler, messages

    def emit(self, record: logging.LogRecord) -> None:
        self._messages.put((self._handler, record))


@contextmanager
def queued_logging() -> Iterator[None]:
    """A context in which logging never blocks. Leaving it waits until every message has been written."""
    messages: Messages = queue.SimpleQueue()

    def write() -> None:
        for handler, record in iter(messages.get, None):
            handler.handle(record)

    writer = threading.Thread(target=write, name="log", daemon=True)
    writer.start()
    with ExitStack() as stack:
        stack.callback(writer.join)
        stack.callback(messages.put, None)
        for logger in logging.root, *logging.root.manager.loggerDict.values():
            if isinstance(logger, logging.Logger) and logger.handlers:
                stack.callback(setattr, logger, "handlers", logger.handlers)
                logger.handlers = [_Deferred(handler, messages) for handler in logger.handlers]
        yield
