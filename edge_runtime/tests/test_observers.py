"""The order of an observer's lifecycle, around the opening and closing of the rig."""

from contextlib import contextmanager

import pytest

from shred_common.errors import InputError
from shred_runtime.observers.base import Observer, observing


class Noting(Observer):
    def __init__(self, calls):
        self.calls = calls

    def open(self):
        self.calls.append("open")

    def start(self):
        self.calls.append("start")

    def stop(self):
        self.calls.append("stop")

    def close(self):
        self.calls.append("close")


@contextmanager
def rig(calls, refusal=None):
    if refusal:
        raise InputError(refusal)
    calls.append("links open")
    try:
        yield
    finally:
        calls.append("links close")


def test_the_lifecycle_is_whole_even_if_the_loop_fails():
    calls = []

    with pytest.raises(MemoryError), observing([Noting(calls)], rig(calls)):
        raise MemoryError

    assert calls == ["open", "links open", "start", "stop", "links close", "close"]


def test_if_the_links_do_not_open_nothing_starts_and_so_no_record_is_displaced():
    calls = []

    with pytest.raises(InputError), observing([Noting(calls)], rig(calls, refusal="no such port")):
        pass

    assert calls == ["open", "close"]
