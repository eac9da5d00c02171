"""Time as people log it, and what becomes of rows that are not one period apart."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from shred_data.dataset import read_demonstrations
from shred_data.selection import DataSelection
from shred_data.tables.resample import sample, step_numbers
from shred_edge import InputError

ROWS = np.arange(200)
TIMES = 0.02 * ROWS
DATES = [datetime(2024, 1, 31, 23, 59, 58) + timedelta(seconds=time) for time in TIMES.tolist()]


@pytest.fixture
def read(tmp_path):
    """The log holds each row's number as its reading and as its command."""

    def read(times, header="t", rows=None, **changes):
        rows = range(len(times)) if rows is None else rows
        lines = [f"{header};a;u", *(f"{time};{row};{row}" for time, row in zip(times, rows, strict=True))]
        (tmp_path / "log.csv").write_text("\n".join(lines), encoding="utf-8")
        return read_demonstrations([tmp_path], DataSelection(sensors=("a",), controls=("u",), **changes))

    return read


def columns(episode):
    return episode.readings[:, 0], episode.controls["u"].load()[:, 0]


@pytest.mark.parametrize(
    ("header", "times", "changes"),
    [
        ("Time (µs)", 20_000 * ROWS, {}),
        ("elapsed_ms", 20 * ROWS, {}),
        ("time / min", TIMES / 60, {}),
        ("timestamp", 1.7e9 + TIMES, {}),
        ("timestamp", 1_700_000_000_000 + 20 * ROWS, {}),
        ("time", 20 * ROWS, {"period": 0.02}),
        ("t", ROWS, {"period": 0.02}),
        ("time", 45_352.5 + TIMES / 86_400, {"period": 0.02}),
        ("stamp", 20 * ROWS, {"time": "stamp (ms)"}),
        ("t", np.zeros(200), {"time": "none", "period": 0.02}),
        ("", [date.isoformat(" ") for date in DATES], {}),
        ("when", [f"{date.isoformat()}+01:00" for date in DATES], {}),
        ("Zeit", [f"{date:%d.%m.%Y %H:%M:%S,%f}" for date in DATES], {}),
        ("Date", [f"{date:%m/%d/%y %I:%M:%S.%f %p}" for date in DATES], {}),
        ("Time", [f"{date:%d-%b-%Y %H:%M:%S.%f}" for date in DATES], {}),
        ("Time", [f"{date:%H:%M:%S.%f}" for date in DATES], {}),
        ("Time", [f"{date:%Y-%m-%dT%H:%M:%SZ}" for date in DATES], {}),
        ("time", [f"0 days 00:00:{time:09.6f}" for time in TIMES], {}),
    ],
)
def test_every_way_of_writing_time_gives_the_same_steps(read, header, times, changes):
    (episode,) = read(times, header, **changes)

    assert_array_equal(columns(episode), [ROWS, ROWS])
    assert (episode.period_s or changes["period"]) == 0.02


@pytest.mark.parametrize(
    ("under", "period_s"),
    [
        ("ms,V,V", 0.0005),
        ("# [ms] [V] [V]", 0.0005),
        ("Zeit,Weg,Kraft\nmin,m,N", 30),
        ("-,V,V", 0.5),
        ("# begun at noon", 0.5),
    ],
)
def test_the_unit_of_time_may_stand_under_its_name(tmp_path, under, period_s):
    (tmp_path / "log.csv").write_text(f"t,a,u\n{under}\n0,1,1\n0.5,2,2\n1,3,3\n")

    (episode,) = read_demonstrations([tmp_path], DataSelection(sensors=("a",), controls=("u",)))

    assert (episode.period_s, len(episode.readings)) == (period_s, 3)


def test_a_records_ticks_are_its_steps_whatever_its_clock_says(tmp_path):
    times = np.random.default_rng(0).exponential(0.001, 200).cumsum()
    rows = [f"{step},{time},live,{step},{step},{step}" for step, time in enumerate(times)]
    (tmp_path / "record.csv").write_text("\n".join(["step,time,mode,a,a.used,u", *rows]))

    (episode,) = read_demonstrations(
        [tmp_path], DataSelection(sensors=("a",), controls=("u",), period=0.0011)
    )

    assert_array_equal(columns(episode), [ROWS, ROWS])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", ["stamps", "sleeps"])
def test_jitter_changes_nothing_but_is_reported(read, caplog, kind, seed):
    noise = np.random.default_rng(seed).uniform(-0.007, 0.007, 200)

    (episode,) = read(TIMES + (noise if kind == "stamps" else noise.cumsum() / 2))

    assert_array_equal(columns(episode), [ROWS, ROWS])
    assert episode.period_s == pytest.approx(0.02, rel=0.02 if kind == "sleeps" else 0)
    assert "resampled to 0.0" in caplog.text


def test_in_a_short_gap_readings_are_missing_and_the_command_holds(read, caplog):
    kept = np.delete(ROWS, [50, 51, 52])
    jitter = np.random.default_rng(0).uniform(-0.004, 0.004, len(kept))

    (episode,) = read(TIMES[kept] + jitter, rows=kept)

    assert_array_equal(np.array(columns(episode))[:, 49:54], [[49, *[np.nan] * 3, 53], [49, 49, 49, 49, 53]])
    assert "Steps with no row: 3, first before line 52" in caplog.text


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("t", np.r_[TIMES[:120], TIMES[:80]]),
        ("t", np.r_[TIMES[:120], 3600 + TIMES[:80]]),
        ("Trial", ["first"] * 120 + ["second"] + [""] * 79),
    ],
)
def test_one_long_log_is_cut_into_its_episodes(read, caplog, header, times):
    first, second = read(times, header)

    assert_array_equal(np.hstack([columns(first), columns(second)]), [ROWS, ROWS])
    assert len(first.readings) == 120
    assert "first at line 122" in caplog.text


def test_a_log_with_its_newest_row_first_is_turned_round(read):
    assert_array_equal(columns(read(TIMES[::-1], rows=ROWS[::-1])[0]), [ROWS, ROWS])


def test_a_fast_log_is_sampled_and_never_averaged(read):
    (episode,) = read(TIMES[:196], period=0.1)

    assert_array_equal(columns(episode), [ROWS[::5]] * 2)
    assert episode.period_s == 0.1


@pytest.mark.parametrize(
    ("times", "changes", "message"),
    [
        (20 * ROWS, {}, r'rises by 20 from line 2 on, which may be seconds or milliseconds.*"t \(ms\)"'),
        (TIMES[[0, 1, 2, 4, 3, *range(5, 20)]], {}, "does not increase at line 6"),
        (45_352.5 + TIMES / 86_400, {}, r'may be seconds or days.*"t \(d\)"'),
        (np.zeros(9), {}, "does not increase at line 3"),
        (TIMES, {"period": 0.005}, "0.02 s apart, too far for a period of 0.005"),
        (["12:30", "12:31", "12:32"], {}, 'line 2, column "t": "12:30" may be hours and minutes'),
    ],
)
def test_time_that_is_unclear_is_refused_with_its_line(read, times, changes, message):
    with pytest.raises(InputError, match=message):
        read(times, **changes)


@settings(max_examples=200)
@given(seed=st.integers(0, 10**6), period_s=st.sampled_from([0.5, 1.0, 1.01, 2.5, 7.0]))
def test_no_step_sees_a_reading_from_after_its_command_or_sees_one_twice(seed, period_s):
    rng = np.random.default_rng(seed)
    times = rng.exponential(size=60).cumsum()
    readings = np.where(rng.random((60, 2)) < 0.6, times[:, None], np.nan)  # each tells when it was taken
    commanded = rng.random(60) < 0.6
    numbers = step_numbers(times, 1.0, period_s)

    steps = sample(numbers, readings, commanded)

    assert (np.diff(steps.numbers) > 0).all()
    assert_array_equal(commanded[steps.rows], np.isin(steps.numbers, numbers[commanded]))
    for before, row, used in zip([-1, *steps.rows], steps.rows, steps.readings, strict=False):
        assert_array_equal(used, np.fmax.reduce(readings[before + 1 : row + 1]))


@pytest.mark.parametrize(("boot_us", "step_us"), [(31_250_400, 4000), (2_000_000_000, 1000)])
def test_the_unit_that_is_advised_first_for_microseconds_is_right(read, boot_us, step_us):
    with pytest.raises(InputError, match=r'Give its unit: --time "timestamp \(us\)"'):
        read(boot_us + step_us * ROWS, "timestamp")

    assert read(boot_us + step_us * ROWS, "timestamp", time="timestamp (us)")[0].period_s == step_us / 1e6


def test_a_period_never_relabels_the_rows_of_a_clock_with_an_unknown_name(read):
    with pytest.raises(InputError, match=r'"clock" rises by 0\.02 in each row.*--time "clock \(s\)"'):
        read(TIMES, "clock", period=0.1)

    assert_array_equal(columns(read(TIMES, "clock", period=0.02)[0]), [ROWS, ROWS])
    assert_array_equal(columns(read(TIMES, "clock", period=0.1, time="none")[0]), [ROWS, ROWS])
    assert_array_equal(columns(read(TIMES[:196], "clock (s)", period=0.1)[0]), [ROWS[::5]] * 2)
    assert_array_equal(columns(read(ROWS, "sample", period=0.1)[0]), [ROWS, ROWS])


@pytest.mark.parametrize("name", ["Tout", "X value", "Second"])
def test_a_column_that_only_sounds_like_a_time_is_none(read, name):
    (episode,) = read(ROWS % 7, name)

    assert (episode.period_s, len(episode.readings)) == (None, 200)
