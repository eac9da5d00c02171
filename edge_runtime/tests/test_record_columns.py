"""A CSV record is read rightly whatever its channels are called, and never taken for an expert's log."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from shred_runtime.records.csv import CsvWriter
from shred_runtime.records.reader import open_record
from testkit.factories.logs import read_channels
from testkit.factories.supervisors import calibrated_bundle, healthy, make_supervisor, run_episode


def write_record(folder, sensors=("a", "b", "c"), wide="jets", narrow="motor"):
    """Write policy.shred with channels of these names, and its record.csv. Return the ticks."""
    bundle, names = calibrated_bundle(), {"jets": wide, "motor": narrow}
    outputs = [
        replace(output, name=names.get(output.name, output.name)) for output in bundle.manifest.outputs
    ]
    bundle = replace(bundle, manifest=replace(bundle.manifest, sensors=list(sensors), outputs=outputs))
    bundle.write(folder / "policy.shred")
    supervisor = make_supervisor(bundle)
    ticks = run_episode(supervisor, healthy(20))
    with (folder / "record.csv").open("wb") as file:
        writer = CsvWriter(file, supervisor)
        for step, tick in enumerate(ticks):
            writer.add(step, tick)
    return ticks


@pytest.mark.parametrize(
    ("sensors", "wide", "narrow"),
    [
        (["step", "time", "mode"], "jets", "motor"),
        (["Step", "TIME", "time (s)"], "jets", "Mode"),
        (["a", "b", "c"], "step", "mode"),
        (["a", "b", "c"], "mode", "time"),
        (["a", "a.used", "motor[0]"], "jets", "motor"),
        (["run", "episode", "jets[3]"], "jets", "trial"),
    ],
)
def test_a_channel_may_be_named_like_another_column(cli, tmp_path, sensors, wide, narrow):
    ticks, path = write_record(tmp_path, sensors, wide, narrow), tmp_path / "record.csv"
    sent = np.array([tick.commands[narrow] for tick in ticks])

    replayed = cli.json(
        "replay", tmp_path / "policy.shred", path, "--precision", "float32", "--out", tmp_path / "out.csv"
    )
    shown = list(open_record(path).ticks())
    [episode] = read_channels([path], sensors, [wide, narrow])

    assert {name: each["largest"] for name, each in replayed["differences"].items()} == {wide: 0, narrow: 0}
    assert [(tick.step, tick.mode) for tick in shown] == [(step, "live") for step in range(20)]
    assert_array_equal([tick.input.reading for tick in shown], healthy(20))
    assert_array_equal([tick.commands[narrow] for tick in shown], sent)
    assert_array_equal(episode.readings, [tick.used for tick in ticks])
    assert_array_equal(episode.controls[narrow].load().astype(np.float32), sent)


def test_an_actuator_may_share_the_name_of_its_sensor(tmp_path):
    ticks = write_record(tmp_path, ["valve", "b", "c"], narrow="valve")

    last = list(open_record(tmp_path / "record.csv").ticks())[-1]

    assert (last.input.reading, last.commands["valve"]) == (
        ticks[-1].input.reading,
        ticks[-1].commands["valve"],
    )


@pytest.mark.parametrize("row", ["1e308,0.05", "-1,0.05", "5,1e308", "5,-1e308"])
def test_a_step_or_time_that_no_run_can_have_is_refused_by_its_line(cli, tmp_path, row):
    write_record(tmp_path)
    path = tmp_path / "record.csv"
    path.write_text(path.read_text().replace("\n5,0.050000", f"\n{row}"))

    assert "line 7" in cli.refusal("replay", tmp_path / "policy.shred", path, "--out", tmp_path / "out.mcap")


def test_evaluate_says_whose_commands_it_compared_with(cli, tmp_path):
    write_record(tmp_path)
    bundle, record, log = (tmp_path / name for name in ("policy.shred", "record.csv", "log.csv"))
    log.write_text(record.read_text().replace(".used", " filtered"))

    own, experts = cli("evaluate", bundle, record), cli("evaluate", bundle, log)
    both = cli.json("evaluate", bundle, record, log)

    assert "are a policy's" in own.out
    assert "policy's" not in experts.out + experts.err
    assert (both["episodes"], both["policy_episodes"]) == (2, 1)


@pytest.mark.parametrize("sensors", [["a", "b"], ["a.used"]])
def test_a_record_among_demonstrations_draws_a_warning(tmp_path, caplog, sensors):
    write_record(tmp_path)

    read_channels([tmp_path], sensors, ["motor"])

    assert "record.csv: is a record from `run` or `replay`, so its commands are a policy's" in caplog.text
