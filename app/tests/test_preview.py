"""`preview` says what training would be given."""

import logging
import subprocess
import sys

import numpy as np
import pytest

import shred_edge
from testkit.factories.lab_logs import RUN, lines
from testkit.factories.logs import SMALL, episode, write_csv

CHANNELS = ("--sensors", "b,a", "--controls", "u")


@pytest.fixture
def log(tmp_path):
    """Two episodes. The first lacks two rows, and ends on an overload."""
    rows = np.delete(RUN, [10, 11], axis=0)
    rows[-1, 1] = 9.9e37
    text = "t,a (V),b,u (N),still\n" + lines("{t},{a},{b},{u},3", np.vstack([rows, RUN[:20]]))
    (tmp_path / "log.csv").write_text(text)
    return tmp_path / "log.csv"


def test_it_gives_the_episodes_with_their_channels_in_the_order_asked_for(cli, log):
    result = cli.json("preview", log, *CHANNELS)

    first, second = result["episodes"]
    assert (result["period_s"], first["rows"], second["rows"]) == (0.01, 40, 20)
    assert list(first["first"].items()) == [("b", -3.0), ("a", 1.0), ("u", 5.0)]
    assert first["last"] == {"b": RUN[-1, 2], "a": None, "u": RUN[-1, 3]}
    assert result["channels"]["a"] == {
        "role": "sensor",
        "unit": "V",
        "min": RUN[:, 1].min(),
        "max": RUN[:, 1].max(),
        "missing": 3,
        "longest_gap": 2,
    }
    assert result == shred_edge.preview(log, sensors=["b", "a"], controls=["u"])


def test_it_says_what_was_changed_and_what_looks_wrong(cli, log):
    printed = cli("preview", log, "--sensors", "a,still", "--controls", "u", "--limits", "u=0:5.5")

    for part in ("100 Hz", "Steps with no row: 2", "is cut into episodes", '"still" is always 3', "--limits"):
        assert part in printed.out
    assert not printed.err


def test_it_leaves_the_callers_logging_as_it_was(log):
    logger = logging.getLogger("shred_data")
    before = logger.handlers[:], logger.level, logger.propagate

    with pytest.raises(shred_edge.InputError, match='no column "c"'):
        shred_edge.preview(log, sensors=["c"], controls=["u"])

    assert (logger.handlers, logger.level, logger.propagate) == before


def test_a_field_of_commands_is_described_by_its_rms(tmp_path):
    np.savez(tmp_path / "flow.npz", sensors=RUN[:, 1:3], control=np.full((40, 50), -2), p=np.ones((40, 9)))

    result = shred_edge.preview(tmp_path, period=0.5)

    assert result["episodes"][0]["first"] == {"s0": 1, "s1": -3, "rms(control)": 2}
    assert result["estimates"] == {"p": 9}
    assert "each row is taken as one step" in result["notes"][0]


def test_the_page_plots_each_channel_and_keeps_names_as_text(cli, tmp_path):
    log = write_csv(tmp_path / "log.csv", episode(0), "t,<i>$a$,b,u")

    cli("preview", log, "--sensors", "<i>$a$", "--controls", "u", "--report", tmp_path / "page.html")

    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert page.count("<img") == 2
    assert "&lt;i&gt;$a$" in page
    assert "<i>" not in page
    assert "also an input" in cli.refusal(
        "preview", log, "--sensors", "b", "--controls", "u", "--report", log
    )


def test_wrong_input_is_refused_as_training_would_refuse_it(cli, log):
    assert "Its columns are: t, a (V), b" in cli.refusal("preview", log)
    assert '"c", which is not a sensor' in cli.refusal("preview", log, *CHANNELS, "--setpoints", "a=c")
    assert "Give --period" in cli.refusal("preview", log, *CHANNELS, "--time", "none")


def test_it_needs_nothing_that_a_board_lacks(log):
    script = "import sys, shred_edge.cli.main as cli; cli.main(sys.argv[1:]); print(*sys.modules)"

    printed = subprocess.check_output([sys.executable, "-c", script, "preview", log, *CHANNELS], text=True)

    assert "100 Hz" in printed
    assert not set(printed.split()) & {"torch", "scipy", "matplotlib", "jinja2"}


def test_a_bundle_reads_logs_by_the_time_column_that_it_was_trained_with(tmp_path):
    rows = episode(0)
    write_csv(tmp_path / "logs/0.csv", np.c_[2 * rows[:, 0], rows], "time,sim,a,b,u")
    options = {"sensors": ["a", "b"], "controls": ["u"], "time": "sim", "epochs": 1, "rounds": 1, **SMALL}
    shred_edge.train(tmp_path / "logs", tmp_path / "run", **options)
    shred_edge.export(tmp_path / "run", bundle := tmp_path / "policy.shred")

    as_trained = shred_edge.evaluate(bundle, tmp_path / "logs")

    assert as_trained == shred_edge.evaluate(bundle, write_csv(tmp_path / "plain.csv", rows))
