"""However a flash fails, the board is left with a controller that works."""

import os
import signal
import subprocess

import pytest

from shred_deploy.desktop import pack_code
from testkit.factories.releases import altered_bundle
from testkit.infrastructure.devices import until

# The message that a flash logs as it enters each stage, and the options under which it has that stage.
STAGES = {
    "Sending": [],
    "Installing the environment": ["--engine", "numpy"],
    "Running the self-test": [],
    "The self-test passed": [],
}


def cut_the_connection():
    (ssh,) = subprocess.check_output(["pgrep", "-x", "-P", str(os.getpid()), "ssh"]).split()
    os.kill(int(ssh), signal.SIGKILL)


def leftovers(lab):
    """Releases and environments that are half installed."""
    home = lab.board.path("/opt/shred-edge")
    folders = [*home.glob("releases/*"), *home.glob("environments/*")]
    return [
        each for each in folders if not ((each / "release.json").exists() or (each / "complete").exists())
    ]


@pytest.mark.parametrize("stage", [*STAGES, "is on probation"])
def test_a_power_cut_at_any_stage_leaves_the_old_release(lab, old, stage):
    def cut():
        if stage == "is on probation":
            until(lambda: (status := lab("status"))["probation"] and status["running"])
        elif stage == "Installing the environment":
            until(lambda: any(lab.board.root.glob("opt/shred-edge/environments/*/wheels")))
        lab.board.cut_power()

    with lab.at_stage(stage, cut):
        assert "was lost" in lab.failed_flash("--probation", 600, *STAGES.get(stage, []))
    lab.board.boot()

    lab.assert_controlling(old)


@pytest.mark.parametrize("stage", STAGES)
def test_a_connection_cut_before_the_switch_does_not_even_interrupt_the_old_release(lab, old, stage):
    pid = lab.pid()

    with lab.at_stage(stage, cut_the_connection):
        assert "was lost" in lab.failed_flash(*STAGES[stage])

    lab.await_idle()
    lab.assert_controlling(old)
    assert lab.pid() == pid


def test_a_connection_cut_in_the_middle_of_the_upload_leaves_nothing(lab, old, tmp_path):
    bundle = altered_bundle(tmp_path / "large.shred", provenance={"ballast": os.urandom(2 << 20).hex()})
    config = lab.board.ssh_config.read_text().replace("ProxyCommand", "ProxyCommand stdbuf -o0 head -c 2M |")
    (tmp_path / "config").write_text(config)
    before = lab("status")["releases"]

    stderr = lab.failed_flash("--ssh-config", tmp_path / "config", bundle=bundle)

    assert "Sending 4." in stderr
    assert "was lost" in stderr
    lab.await_idle()
    lab.assert_controlling(old)
    assert lab("status")["releases"] == before


def test_with_the_desktop_gone_a_good_release_passes_and_what_was_half_made_is_cleared(lab, old):
    lab.board.path("/opt/shred-edge/environments/99-half/bin").mkdir(parents=True)

    with lab.at_stage("is on probation", cut_the_connection):
        lab.failed_flash("--probation", 2)

    lab.await_idle()
    new = lab("status")["releases"][-1]
    assert new["previous"] == old
    lab.assert_controlling(new["release"])
    assert not leftovers(lab)


@pytest.mark.parametrize(("unit_suffix", "name"), [("", "KILL"), ("", "STOP"), ("-trial", "KILL")])
def test_with_the_desktop_gone_a_release_that_dies_or_hangs_on_probation_is_undone(
    lab, old, unit_suffix, name
):
    with lab.at_stage("is on probation", cut_the_connection):
        lab.failed_flash("--probation", 600)
    until(lambda: (status := lab("status"))["probation"] and status["running"])

    lab.board.run("systemctl", "kill", "--kill-who=main", f"--signal={name}", f"shred-edge{unit_suffix}")

    lab.await_idle()
    lab.assert_controlling(old)
    expected = (
        "cut short" if unit_suffix else {"KILL": "it stopped (signal", "STOP": "it stopped (watchdog"}[name]
    )
    assert expected in lab("status")["releases"][-1]["failure"]


def test_a_bundle_that_fails_the_self_test_never_runs(lab, old, tmp_path):
    pid, before = lab.pid(), lab("status")["releases"]

    stderr = lab.failed_flash(bundle=altered_bundle(tmp_path / "wrong.shred", wrong_golden=True))

    assert "The self-test failed. wrong.shred: float32 is not safe on this machine" in stderr
    lab.assert_controlling(old)
    assert (lab.pid(), lab("status")["releases"], leftovers(lab)) == (pid, before, [])


def test_a_release_that_crashes_on_start_is_undone_and_the_crash_is_shown(lab, old, monkeypatch):
    packed, broken = pack_code._files, {"shred_deploy/service/run.py": b"raise RuntimeError('a bad build')"}
    monkeypatch.setattr(pack_code, "_files", lambda name: packed(name) | (broken if "deploy" in name else {}))

    stderr = lab.failed_flash("--engine", "numpy")

    assert "failed its probation: it did not start" in stderr
    assert "RuntimeError: a bad build" in stderr
    assert f"Release {old} is running again." in stderr
    lab.assert_controlling(old)


def test_a_full_disk_refuses_a_flash_and_stops_nothing_else(lab, old):
    new = lab.flash()["release"]

    with lab.board.full_disk():
        assert "The disk is too full" in lab.failed_flash()
        lab.assert_controlling(new)
        lab.board.reboot()
        lab.assert_controlling(new)
        assert lab("rollback")["release"] == old
        lab.assert_controlling(old)


def test_a_disk_that_fills_during_a_flash_leaves_the_old_release(lab, old):
    pid, filling = lab.pid(), lab.board.full_disk()
    try:
        with lab.at_stage("Installing the environment", filling.__enter__):
            stderr = lab.failed_flash("--engine", "tflite-runtime")
    finally:
        filling.__exit__(None, None, None)

    assert "No space left on device" in stderr
    lab.assert_controlling(old)
    assert (lab.pid(), leftovers(lab)) == (pid, [])


@pytest.mark.parametrize("stage", ["Sending", "is on probation"])
def test_a_second_flash_at_the_same_time_is_refused(lab, old, stage):
    refusals = []

    def flash_again():
        if not refusals:  # were it not refused, it would come here too
            refusals.append("")
            refusals.append(lab.failed_flash())

    with lab.at_stage(stage, flash_again):
        new = lab.flash()

    assert "Another flash, rollback or test is under way" in refusals[-1]
    assert new["releases"][-1]["previous"] == old


@pytest.mark.parametrize("command", ["rollback", "stop"])
def test_a_probation_keeps_out_a_flash_and_yields_to_an_operator(lab, old, command):
    with lab.at_stage("is on probation", cut_the_connection):
        lab.failed_flash("--probation", 600)
    until(lambda: (status := lab("status"))["probation"] and status["running"])
    assert "Another flash" in lab.failed_flash()

    status = lab(command)

    assert (status["release"], status["running"], status["probation"]) == (old, command == "rollback", False)
    lab("start")


def test_a_layout_from_the_future_is_left_alone(lab, old):
    marker = lab.board.path("/opt/shred-edge/layout.json")
    marker.write_text('{"layout": 2}')
    try:
        assert "has layout 2, and this shred-edge knows layout 1" in lab.failed_flash()
    finally:
        marker.write_text('{"layout": 1}')
