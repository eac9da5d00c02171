"""Both kinds of record: what they hold, what they survive, and what a replay makes of them."""

import csv
import errno
import json
import math
import os
import re
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mcap.reader import make_reader
from numpy import nan

from shred_bridge.readings.timestamps import AgedReading
from shred_common.errors import InputError
from shred_runtime.bundle.archive import pack
from shred_runtime.control.supervisor import Supervisor, TickInput
from shred_runtime.observers.base import observing
from shred_runtime.records import mcap, recorder
from shred_runtime.records.reader import open_record, read_replay_input
from shred_runtime.records.recorder import Recorder
from testkit.factories.rigs import write_rig
from testkit.factories.supervisors import (
    LIMITS,
    NAMES,
    PERIOD_S,
    calibrated_bundle,
    healthy,
    make_supervisor,
    observe,
    run_episode,
)
from testkit.infrastructure.devices import until


@pytest.fixture
def bundle(tmp_path):
    calibrated_bundle().write(tmp_path / "policy.shred")
    return tmp_path / "policy.shred"


def eventful(stamped):
    """Every mode, a spike, uneven ticks, an overrun and, if `stamped`, late readings and a request."""
    readings = healthy(60)
    readings[:2, 0] = readings[8, 1] = readings[12:14] = readings[30:40] = nan
    readings[20, 2] = 40
    times = PERIOD_S * (
        np.arange(60) + 2 * (np.arange(60) > 24) + np.random.default_rng(0).uniform(0, 0.3, 60)
    )
    for step, (time_s, reading) in enumerate(zip(times.round(6).tolist(), readings.tolist(), strict=True)):
        yield TickInput(
            time_s, reading, [AgedReading(2, 0, 0.4)] * (stamped and step == 14), stamped and step == 45
        )


def record(path, supervisor, inputs, **options):
    recording = Recorder(path, supervisor, blocking=True, **options)
    ticks = [supervisor.step(each) for each in inputs]
    with observing([recording]):
        observe(recording, ticks)
    assert recording.lost == 0
    return ticks


def steadily(steps):
    return [TickInput(round(step * PERIOD_S, 6), row) for step, row in enumerate(healthy(steps).tolist())]


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_csv_record_shows_what_came_and_what_was_used_and_replays_to_itself(cli, bundle, tmp_path):
    path, out = tmp_path / "record.csv", tmp_path / "out.csv"
    record(path, make_supervisor(limits=LIMITS), eventful(stamped=False))
    rig = write_rig(
        tmp_path, {"port": "loop://"}, {name: {} for name in NAMES}, {"jets": LIMITS, "motor": LIMITS}
    )

    said = cli("replay", bundle, path, "--out", out, "--rig", rig, "--precision", "float32").out

    found = rows(path)
    sensors = [f"{name}{suffix}" for name in NAMES for suffix in ("", ".used")]
    actuators = [*(f"jets[{i}]" for i in range(20)), "motor", "jets.link", "motor.link"]
    assert list(found[0]) == ["step", "time", "mode", *sensors, *actuators]
    assert {row["mode"] for row in found} == {"waiting", "live", "partial", "blind", "safe"}
    assert (found[8]["s1"], found[20]["s2"], found[0]["s1.used"]) == ("", "40.0", "")
    assert all(abs(float(used)) < 4 for used in (found[8]["s1.used"], found[20]["s2.used"]))
    assert out.read_bytes() == path.read_bytes()
    assert "jets: the same as in the record" in said


def test_a_csv_record_that_has_been_through_a_spreadsheet_still_replays(cli, bundle, tmp_path):
    record(tmp_path / "record.csv", make_supervisor(), eventful(stamped=False))
    header, *lines = (line.split(",")[::-1] for line in (tmp_path / "record.csv").read_text().splitlines())
    edited = [[*header, "Remarks"], *([*cells, "checked"] for cells in lines), [""] * (len(header) + 1)]
    (tmp_path / "edited.csv").write_text("".join(";".join(cells) + "\n" for cells in edited))

    result = cli.json(
        "replay", bundle, tmp_path / "edited.csv", "--precision", "float32", "--out", tmp_path / "out"
    )

    assert (result["steps"], [each["largest"] for each in result["differences"].values()]) == (60, [0, 0])


@pytest.mark.parametrize("name", ["record.csv", "record.mcap"])
def test_the_mode_is_read_as_it_was_recorded(tmp_path, name):
    """The numbers alone cannot tell `waiting` after a request to resume from `safe`."""
    supervisor = make_supervisor(safety={"resume": "manual"})
    supervisor.enter_safe("a test")
    inputs = [TickInput(0.0, [nan] * 3), TickInput(0.01, [nan] * 3, resume=True), TickInput(0.02, [0.0] * 3)]
    record(tmp_path / name, supervisor, inputs)

    assert [tick.mode for tick in open_record(tmp_path / name).ticks()] == ["safe", "waiting", "live"]


@pytest.mark.parametrize("name", ["record.csv", "record.mcap"])
def test_a_record_holds_the_actuators_faults_and_replays_them(tmp_path, name):
    faults = {3: {"motor": "behind"}, 6: {"jets": "lost"}, 7: {"jets": "lost", "motor": "behind"}}
    inputs = [each._replace(faults=faults.get(step, {})) for step, each in enumerate(steadily(10))]
    record(tmp_path / name, make_supervisor(limits=LIMITS), inputs)

    supervisor, recorded = make_supervisor(limits=LIMITS), list(open_record(tmp_path / name).ticks())

    assert [tick.input.faults for tick in recorded] == [each.faults for each in inputs]
    for tick in recorded:
        np.testing.assert_equal(supervisor.step(tick.input).commands, tick.commands)


def test_an_mcap_record_replays_exactly_with_no_rig_file(cli, bundle, tmp_path):
    supervisor = make_supervisor(limits=LIMITS, safety={"resume": "manual", "budget": 6})
    ticks = record(tmp_path / "record", supervisor, eventful(stamped=True))

    result = cli.json("replay", bundle, tmp_path / "record", "--out", tmp_path / "out.csv")

    assert [row["mode"] for row in rows(tmp_path / "out.csv")] == [tick.mode for tick in ticks]
    assert (result["modes"]["safe"], result["late"]) == (9, 1)
    assert [each["largest"] for each in result["differences"].values()] == [0, 0]


@pytest.mark.parametrize("name", ["record.csv", "record.mcap"])
@pytest.mark.parametrize("is_old", [False, True])
def test_a_record_of_heavy_loss_replays_by_the_rule_that_it_ran_under(
    cli, bundle, tmp_path, monkeypatch, name, is_old
):
    readings, path, supervisor = healthy(200), tmp_path / name, Supervisor(make_supervisor().runner)
    readings[np.random.default_rng(0).random((200, 3)) < 0.8] = nan
    if is_old:
        supervisor.budget.ignore_scattered_loss()
        settings = mcap._settings
        monkeypatch.setattr(
            mcap, "_settings", lambda *of: {k: v for k, v in settings(*of).items() if "loss" not in k}
        )
    record(path, supervisor, [TickInput(step * PERIOD_S, row) for step, row in enumerate(readings.tolist())])
    if is_old and name.endswith(".csv"):
        path.write_text(re.sub(r",(ok|\w+\.link)\b", "", path.read_text("utf-8")), "utf-8")

    result = cli.json("replay", bundle, path, "--precision", "float32", "--out", tmp_path / "out.csv")

    assert bool(supervisor.budget.loss.lossy) != is_old
    assert {each["largest"] for each in result["differences"].values()} == {0}


def test_another_bundle_shows_how_its_commands_would_differ(cli, tmp_path):
    ours = calibrated_bundle()
    record(tmp_path / "record.mcap", make_supervisor(), steadily(30))
    replace(ours, members={**ours.members, **pack("bases", {"0": 1.5 * ours.basis("jets")})}).write(
        tmp_path / "b"
    )

    result = cli.json("replay", tmp_path / "b", tmp_path / "record.mcap", "--out", tmp_path / "out.mcap")

    assert result["differences"]["jets"]["relative_l2"] == pytest.approx(0.5)
    assert result["differences"]["motor"]["largest"] == 0


def test_mcaps_own_reader_finds_an_index_and_messages_that_fit_the_schema(tmp_path):
    def fits(value, schema):
        if schema["type"] == "object":
            return all(fits(item, schema["properties"][key]) for key, item in value.items())
        if schema["type"] == "array":
            return all(fits(item, schema["items"]) for item in value)
        kind = {"number": float, "integer": int, "boolean": bool, "string": str}[schema["type"]]
        return type(value) is kind and (kind is not float or math.isfinite(value))

    record(tmp_path / "record.mcap", make_supervisor(), eventful(stamped=True))

    with (tmp_path / "record.mcap").open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        assert reader.get_summary().statistics.message_count == 60
        for schema, channel, message in reader.iter_messages():
            assert (schema.encoding, channel.message_encoding) == ("jsonschema", "json")
            assert fits(json.loads(message.data), json.loads(schema.data))


def test_ticks_reach_the_disk_while_the_run_goes_on_and_survive_a_power_cut(cli, bundle, tmp_path):
    path, supervisor = tmp_path / "record.mcap", make_supervisor()
    recording = Recorder(path, supervisor)
    with observing([recording]):
        observe(recording, run_episode(supervisor, healthy(20)))
        until(lambda: b'"step":19' in path.read_bytes())
        (tmp_path / "cut.mcap").write_bytes(path.read_bytes() + bytes(100))

    printed = cli("replay", bundle, tmp_path / "cut.mcap", "--out", tmp_path / "out.csv")

    assert len(rows(tmp_path / "out.csv")) == 20
    assert "breaks off after 20 ticks" in printed.err


@pytest.fixture(scope="module")
def chunked(tmp_path_factory):
    path, supervisor = tmp_path_factory.mktemp("record") / "record.mcap", make_supervisor(limits=LIMITS)
    with path.open("wb") as file:
        writer = mcap.McapWriter(file, supervisor, start_ns=0)
        for step, tick in enumerate(run_episode(supervisor, healthy(8))):
            writer.add(step, tick)
            writer.flush()
        writer.finish()
    return path


@settings(max_examples=300)
@given(where=st.floats(0, 1, exclude_max=True), flip=st.integers(1, 255), truncate=st.booleans())
def test_a_damaged_record_is_refused_or_gives_only_true_ticks(chunked, where, flip, truncate):
    def contents(path):
        log = read_replay_input(path, calibrated_bundle().manifest)
        return repr(log.rigfile.actuators), {repr(entry) for entry in log.steps}

    content, damaged = bytearray(chunked.read_bytes()), chunked.with_name("damaged.mcap")
    index = int(where * len(content))
    content[index] ^= flip
    damaged.write_bytes(content[:index] if truncate else content)

    try:
        actuators, entries = contents(damaged)
    except InputError as error:
        message = str(error)
    else:
        assert actuators == contents(chunked)[0]
        assert entries <= contents(chunked)[1]
        return
    assert message.startswith(str(damaged))


@pytest.mark.parametrize("name", ["record.csv", "record.mcap"])
def test_a_record_stays_near_its_limit_and_keeps_the_newest_ticks(cli, bundle, tmp_path, monkeypatch, name):
    monkeypatch.setattr(mcap, "CHUNK_BYTES", 4000)
    record(tmp_path / name, make_supervisor(), steadily(1000), limit_bytes=100_000)

    printed = cli("replay", bundle, tmp_path / name, "--out", tmp_path / "out.csv")

    sizes = [path.stat().st_size for path in tmp_path.glob("record.*")]
    assert len(sizes) == 2
    assert sum(sizes) < 120_000
    assert rows(tmp_path / "out.csv")[-1]["step"] == "999"
    assert "lacks the ticks from 0 to" in printed.err


def test_the_record_of_the_run_before_is_kept_and_not_mixed_in(cli, bundle, tmp_path):
    for steps in 5, 7:
        record(tmp_path / "record.mcap", make_supervisor(), steadily(steps))

    replays = [
        cli.json("replay", bundle, tmp_path / name, "--out", tmp_path / "out.csv")
        for name in ("record.1.mcap", "record.mcap")
    ]

    assert [each["steps"] for each in replays] == [5, 7]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux's /dev/full")
@pytest.mark.parametrize("name", ["record.csv", "record.mcap"])
def test_a_full_disk_ends_the_record_and_nothing_else(tmp_path, caplog, name):
    (tmp_path / name).symlink_to("/dev/full")
    supervisor = make_supervisor()

    recording = Recorder(tmp_path / name, supervisor, blocking=True)
    with observing([recording]):
        observe(recording, run_episode(supervisor, healthy(100)))

    assert recording.lost == 100
    assert "No space left on device), so the record ends. Control goes on" in caplog.text


def test_a_csv_record_on_a_full_disk_ends_on_a_whole_row(tmp_path, monkeypatch):
    def fill_the_disk(writer):
        writer._file.write(b"5,0.05,live,0.1")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(recorder.CsvWriter, "finish", fill_the_disk)
    supervisor = make_supervisor()

    recording = Recorder(tmp_path / "record.csv", supervisor, blocking=True)
    with observing([recording]):
        observe(recording, run_episode(supervisor, healthy(5)))

    assert [row["step"] for row in rows(tmp_path / "record.csv")] == list("01234")


def test_a_disk_that_hangs_costs_ticks_of_the_record_and_never_holds_up_the_loop(tmp_path, monkeypatch):
    hanging, released, supervisor = threading.Event(), threading.Event(), make_supervisor()
    monkeypatch.setattr(os, "fsync", lambda _: (hanging.set(), released.wait()))
    monkeypatch.setattr(recorder, "BACKLOG_BYTES", 0)
    first, *rest = run_episode(supervisor, healthy(50))

    recording = Recorder(tmp_path / "record.csv", supervisor)
    with observing([recording]):
        observe(recording, [first])
        until(hanging.is_set)
        observe(recording, rest, start=1)
        released.set()

    assert (len(rows(tmp_path / "record.csv")), recording.lost) == (3, 47)


def test_what_cannot_be_replayed_is_refused_by_name(cli, bundle, tmp_path, monkeypatch):
    def refusal(name, bundle=bundle, out="out.csv"):
        return cli.refusal("replay", bundle, tmp_path / name, "--out", tmp_path / out)

    ours = calibrated_bundle()
    replace(ours, manifest=replace(ours.manifest, period_s=1.0)).write(tmp_path / "slow.shred")
    record(tmp_path / "good.mcap", make_supervisor(), steadily(3))
    record(tmp_path / "empty.mcap", make_supervisor(), [])
    (tmp_path / "text.mcap").write_text("s0,s1,s2\n1,2,3\n")
    with monkeypatch.context() as patch:
        patch.setattr(mcap, "PLAIN_FORMAT", mcap.FORMAT + 1)
        record(tmp_path / "newer.mcap", make_supervisor(), steadily(3))

    assert "good.mcap: has a period of 0.01 s" in refusal("good.mcap", tmp_path / "slow.shred")
    assert "good.mcap: is also an input" in refusal("good.mcap", out="good.mcap")
    assert "empty.mcap: holds no whole tick" in refusal("empty.mcap")
    assert "text.mcap: is not a record" in refusal("text.mcap")
    assert "newer.mcap: has record format 4" in refusal("newer.mcap")
    assert not (tmp_path / "out.csv").exists()
