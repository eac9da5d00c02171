"""The loop's clock is fine enough on every system."""

import runpy
import sys
import time

from shred_common import clock


def test_windows_gets_the_performance_counter_and_not_the_tick_count(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")

    assert runpy.run_path(clock.__file__)["monotonic"] is time.perf_counter
