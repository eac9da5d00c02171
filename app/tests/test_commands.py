"""The desktop commands as a user meets them: what they print, what they refuse, and what they leave."""

import argparse
import html
import re
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import shred_edge
from shred_edge.cli.main import COMMANDS, build_parser, main
from shred_train.run_folder import Run
from testkit.factories.logs import SMALL, episode, trained, write_csv, write_logs

COLUMNS = ("--sensors", "a,b", "--controls", "u")


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])

    assert f"usage: shred-edge {command}" in capsys.readouterr().out


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_has_help(command):
    (subparsers,) = (action for action in build_parser(command)._actions if action.nargs == argparse.PARSER)

    assert not [action.dest for action in subparsers.choices[command]._actions if not action.help]


def test_train_export_and_inspect_all_say_that_the_closed_loop_is_untested(cli, tmp_path):
    run, bundle = tmp_path / "run", tmp_path / "policy.shred"

    outputs = [
        cli("train", write_logs(tmp_path / "logs"), "--out", run, *COLUMNS, "--epochs", 1, "--window", 3).out,
        cli("export", run, "--out", bundle).out,
        cli("inspect", bundle, "--report", tmp_path / "report.html").out,
        (run / "report.html").read_text(encoding="utf-8"),
        (tmp_path / "report.html").read_text(encoding="utf-8"),
    ]

    assert all("closed loop is untested" in text and "To teach it recovery" in text for text in outputs)
    assert all(re.search(r"Training\b.*\b1 epoch in", text) for text in outputs)
    described = cli.json("inspect", bundle)
    assert (described["sensors"], described["window"], described["period_s"]) == (["a", "b"], 3, 0.02)
    assert described["scores"]["closed_loop"] is None


def test_the_same_run_exports_to_the_same_bytes_which_name_no_path(cli, tmp_path):
    cli("export", trained() / "run", "--out", tmp_path / "again.shred")

    content = (tmp_path / "again.shred").read_bytes()
    assert content == (trained() / "policy.shred").read_bytes()
    assert trained().name.encode() not in content


def test_evaluate_gives_the_errors_that_one_would_work_out_by_hand(cli, tmp_path):
    rows, controller = episode(99), shred_edge.Controller.load(trained() / "policy.shred", "float32")
    forecasts, commands = map(
        np.array, zip(*[(controller.forecast, controller.step(r[1:3])) for r in rows], strict=True)
    )
    error, log = commands[:, 0] - rows[:, 3], write_csv(tmp_path / "log.csv", rows)
    norms = np.linalg.norm([forecasts - rows[:, 1:3], rows[:, 1:3]], axis=2)[:, 1:]

    errors = cli.json("evaluate", trained() / "policy.shred", log, "--precision", "float32")["errors"]

    assert errors["u"]["relative_l2"] == pytest.approx(
        np.linalg.norm(error) / np.linalg.norm(rows[:, 3]), rel=1e-3
    )
    assert errors["u"]["mean_relative"] == pytest.approx(np.mean(np.abs(error / rows[:, 3])), rel=1e-3)
    assert errors["forecast"]["mean_relative"] == pytest.approx(np.mean(norms[0] / norms[1]), rel=1e-3)


def test_column_names_are_not_taken_for_html_or_markup(cli, tmp_path):
    names = ["<script>alert(1)</script>", r"$\frac$ [red]", "=1+1"]
    logs = write_logs(tmp_path / "logs", header=",".join(["t", *names]))
    shred_edge.train(logs, tmp_path / "run", sensors=names[:2], controls=names[2:], epochs=1, **SMALL)

    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert all(html.escape(name) in page for name in names)
    assert ", ".join(names[:2]) in cli("export", tmp_path / "run", "--out", tmp_path / "policy.shred").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            "train logs --out out --sensors a,bb --controls u",
            'logs/00.csv: line 1 names no column "bb". Did you mean "b"?',
        ),
        ("train logs --out out", "--sensors a,b --controls u"),
        ("train logs --out out --sensors a,u --controls u", '"u" is named twice'),
        ("train logs --out out --sensors a --controls u --window 0", "window is 0. Make it a whole number"),
        ("train nothing --out out", "nothing: there is no such file or folder"),
        ("train logs --out logs --sensors a --controls u", "logs: exists, and holds no run.json"),
        ("train logs --out out --config none.toml", "none.toml: cannot be read"),
        ("export logs --out out", "logs: holds no run.json"),
        ("export run --out logs", "logs: is a folder"),
        ("inspect logs/00.csv", "logs/00.csv: is damaged"),
        ("evaluate policy.shred run", 'has no array "sensors"'),
        ("replay policy.shred run/run.json --out out", 'names no column "a"'),
        ("hil policy.shred", "there is no simulator"),
        ("generate gyro --out out", 'Did you mean "gyre"?'),
    ],
)
def test_bad_input_is_refused_and_leaves_everything_as_it_was(cli, tmp_path, monkeypatch, arguments, message):
    shutil.copytree(trained(), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    assert message in cli.refusal(*arguments.split())
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before


@pytest.fixture(scope="module")
def gyre_run(tmp_path_factory):
    """A run of two short rounds, the second on the policy's own rollouts."""
    folder = tmp_path_factory.mktemp("gyre")
    shred_edge.generate("gyre", folder / "data", clean=4, disturbed=2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("shred_edge.closed_loop.training_simulator.MIN_VALIDATION_EPISODES", 2)
        shred_edge.train(folder / "data", folder / "run", epochs=20, rounds=2, **SMALL)
    return Run.load(folder / "run")


def test_with_a_plant_each_round_is_scored_in_closed_loop(gyre_run):
    rounds = gyre_run.summary["rounds"]

    assert [each["relabelled"] for each in rounds] == [0, 2]
    assert min(rounds, key=lambda each: each["cost_ratio"])["kept"]


def test_a_bundle_worse_than_no_control_fails_the_gate_and_replaces_nothing(
    cli, gyre_run, tmp_path, monkeypatch
):
    monkeypatch.setattr("shred_edge.closed_loop.verdict.gate.GATE_EPISODES", 2)
    reversed_bases = {**gyre_run.model.bases, "control": -gyre_run.model.bases["control"]}
    replace(gyre_run, model=replace(gyre_run.model, bases=reversed_bases)).write(tmp_path)
    (tmp_path / "policy.shred").write_text("the good one")

    message = cli("export", tmp_path, "--out", tmp_path / "policy.shred", status=1).err

    assert "policy.failed.shred: failed the closed-loop gate" in message
    assert (tmp_path / "policy.shred").read_text() == "the good one"
    gate = cli.json("inspect", tmp_path / "policy.failed.shred")["scores"]["closed_loop"]
    assert (gate["passed"], list(gate["precisions"])) == (False, ["float32", "int8"])
    assert "FAILED" in cli("inspect", tmp_path / "policy.failed.shred").out


def test_a_controller_loads_nothing_from_the_desktop_extra():
    script = (
        "import sys, shred_edge.extras as extras; from shred_edge import Controller;"
        "Controller.load(sys.argv[1]).step([0, 0]);"
        "assert not (extras.DESKTOP - {'ai_edge_litert'}) & set(sys.modules)"
    )

    assert subprocess.run([sys.executable, "-c", script, trained() / "policy.shred"]).returncode == 0


def test_inspect_evaluate_and_every_commands_help_load_nothing_from_the_desktop_extra(tmp_path):
    script = (
        "import sys, shred_edge.extras as extras; from shred_edge.cli.main import *;"
        "[build_parser(command) for command in COMMANDS];"
        "assert main(['inspect', sys.argv[1]]) == main(['evaluate', *sys.argv[1:]]) == 0;"
        "assert not (loaded := (extras.DESKTOP - {'ai_edge_litert'}) & set(sys.modules)), loaded"
    )
    log = write_csv(tmp_path / "log.csv", episode(99))

    assert subprocess.run([sys.executable, "-c", script, trained() / "policy.shred", log]).returncode == 0
