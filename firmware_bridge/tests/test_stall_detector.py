"""How long readings count as stale after the process has stood still."""

import pytest

from shred_bridge.stall_detector import StallDetector

PERIOD_S = 0.02


def stale_ticks(before, stall_s, backlog_ticks):
    """Count the stale ticks after a stall. `before` says, for each earlier tick, whether it had a surplus."""
    detector = StallDetector(PERIOD_S)
    for tick, surplus in enumerate(before):
        assert not detector.is_stale(tick * PERIOD_S, False, surplus)
    times_s = [(len(before) + tick) * PERIOD_S + stall_s for tick in range(200)]
    return sum(detector.is_stale(time_s, False, tick < backlog_ticks) for tick, time_s in enumerate(times_s))


@pytest.mark.parametrize(("stall_s", "ticks"), [(0.09, 0), (0.4, 3), (60, 13)])
def test_a_longer_stall_is_given_longer_to_settle(stall_s, ticks):
    assert stale_ticks([False] * 5, stall_s, backlog_ticks=0) == pytest.approx(ticks, abs=ticks / 10)


def test_a_backlog_is_stale_while_it_lasts_though_the_tick_before_the_stall_was_late():
    assert stale_ticks([False] * 99 + [True], 0.4, backlog_ticks=30) == 31


def test_stalls_that_follow_each_other_add_up():
    detector = StallDetector(PERIOD_S)
    times_s = [0, 2, 2.2, *(2.2 + PERIOD_S * tick for tick in range(1, 10))]

    assert [detector.is_stale(time_s, False, False) for time_s in times_s] == [False] + [True] * 11


def test_a_fast_sender_is_not_taken_for_a_backlog():
    assert stale_ticks([True] * 100, 0.4, backlog_ticks=200) == 3


def test_a_sender_that_became_fast_during_the_stall_is_trusted_after_two_seconds():
    assert stale_ticks([False] * 100, 0.4, backlog_ticks=200) == pytest.approx(100, abs=1)
