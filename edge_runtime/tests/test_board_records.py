"""What a record needs on a board: a limit on each day's writing, and the right date after a wrong one."""

import time

import pytest
from mcap.reader import make_reader

from shred_runtime.observers.base import observing
from shred_runtime.records import dating, mcap, write_budget
from shred_runtime.records.reader import open_record
from shred_runtime.records.recorder import Recorder
from testkit.factories.supervisors import (
    PERIOD_S,
    calibrated_bundle,
    healthy,
    make_supervisor,
    observe,
    run_episode,
)
from testkit.infrastructure.devices import until

DAILY_BYTES, HISTORY = 100_000, 10
WEEK_NS = 7 * 86_400 * 10**9


@pytest.fixture(autouse=True)
def _small_sizes(monkeypatch):
    monkeypatch.setattr(write_budget, "HISTORY_TICKS", HISTORY)
    monkeypatch.setattr(mcap, "CHUNK_BYTES", 2000)


def recorded_steps(path, modes, times_s=None):
    """Record one tick in each of these modes under a daily limit, and return the steps that were kept."""
    supervisor = make_supervisor()
    [tick] = run_episode(supervisor, healthy(1))
    times_s = times_s or [PERIOD_S * step for step in range(len(modes))]
    ticks = [
        tick._replace(mode=mode, input=tick.input._replace(time_s=time_s))
        for mode, time_s in zip(modes, times_s, strict=True)
    ]
    recorder = Recorder(path, supervisor, blocking=True, daily_bytes=DAILY_BYTES)
    with observing([recorder]):
        observe(recorder, ticks)
    steps = [tick.step for tick in open_record(path).ticks()]
    assert recorder.lost == len(modes) - len(steps)
    return steps


def test_past_half_the_limit_only_the_ticks_before_an_event_are_kept(tmp_path):
    steps = recorded_steps(tmp_path / "record.mcap", ["live"] * 500 + ["safe"] * 100 + ["live"] * 400)

    opening, events = steps[: -3 * HISTORY], steps[-3 * HISTORY :]
    assert opening == list(range(len(opening)))
    assert 30 < len(opening) < 100
    assert events == [*range(491, 501), *range(591, 601), *range(990, 1000)]


def test_a_rig_that_keeps_failing_stays_near_the_limit_on_each_day(tmp_path):
    times_s = [43.2 * step for step in range(4000)]  # two days

    steps = recorded_steps(tmp_path / "record.mcap", (["live"] * 5 + ["safe"] * 5) * 400, times_s)

    assert 2 * DAILY_BYTES < (tmp_path / "record.mcap").stat().st_size < 2.4 * DAILY_BYTES
    assert {0, 2000, 2050, 3999} <= set(steps)


def record_while_the_clock_is_set(path, monkeypatch, jump_ns):
    """Record 40 ticks, of which the first 20 are on disk when the clock is corrected by `jump_ns`."""
    supervisor, true_time_ns = make_supervisor(), time.time_ns
    ticks, recorder = run_episode(supervisor, healthy(40)), Recorder(path, supervisor)
    monkeypatch.setattr(time, "time_ns", lambda: true_time_ns() - jump_ns)
    with observing([recorder]):
        observe(recorder, ticks[:20])
        until(lambda: b'"step":19' in path.read_bytes())
        monkeypatch.setattr(time, "time_ns", true_time_ns)
        observe(recorder, ticks[20:], start=20)


def log_times_ns(path):
    with path.open("rb") as file:
        messages = make_reader(file, validate_crcs=True).iter_messages()
        return {message.sequence: message.log_time for _, _, message in messages}


@pytest.mark.parametrize("jump_ns", [WEEK_NS, -WEEK_NS])
def test_ticks_from_before_the_clock_was_set_get_the_right_date(cli, tmp_path, monkeypatch, jump_ns):
    path, copy, before_ns = tmp_path / "record.mcap", tmp_path / "copy.mcap", time.time_ns()
    record_while_the_clock_is_set(path, monkeypatch, jump_ns)
    calibrated_bundle().write(tmp_path / "policy.shred")

    replayed = cli.json("replay", tmp_path / "policy.shred", path, "--out", copy)

    times_ns = log_times_ns(path)
    assert before_ns <= times_ns[0] <= time.time_ns()
    assert times_ns == {step: times_ns[0] + step * 10**7 for step in range(40)}
    assert replayed["differences"]["motor"]["largest"] == 0
    assert log_times_ns(copy) == times_ns


def test_in_a_long_record_the_later_ticks_do(tmp_path, monkeypatch):
    monkeypatch.setattr(dating, "MAX_REWRITTEN_BYTES", 0)
    record_while_the_clock_is_set(tmp_path / "record.mcap", monkeypatch, WEEK_NS)

    times_ns = log_times_ns(tmp_path / "record.mcap")

    assert times_ns[20] - times_ns[19] == pytest.approx(WEEK_NS, abs=10**9)
    assert len(times_ns) == 40
