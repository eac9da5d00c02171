"""A stock board is flashed, and is controlling again whatever happens to it."""

import pytest

from testkit.factories.releases import await_control, await_safe, serial_rig
from testkit.infrastructure.devices import repeating, until


def test_a_stock_board_with_no_route_out_is_flashed_and_reports_the_sensors_that_it_waits_for(lab):
    lab("uninstall", "--records")
    assert lab.board.run("cat", "/proc/net/route").stdout.count("\n") == 1  # the heading alone
    assert lab.board.run("python3", "-m", "ensurepip", "--version", check=False).returncode != 0
    assert (lab("status")["running"], lab("status")["release"]) == (False, None)

    status = lab.flash()

    assert (status["running"], status["mode"], status["unheard"]) == (True, "waiting", ["a", "b"])
    assert status["releases"][0]["engine"] == "litert"
    lab.assert_controlling(status["release"])


def test_the_service_is_unprivileged_confined_and_at_real_time_priority_where_that_is_allowed(lab, old):
    lines = lab.board.run("cat", f"/proc/{lab.pid()}/status").stdout.splitlines()
    process = {name: value.split() for name, _, value in (line.partition(":") for line in lines)}
    mounts = [line.split() for line in lab.board.run("cat", f"/proc/{lab.pid()}/mounts").stdout.splitlines()]
    allowed = lab.board.run("chrt", "--fifo", 1, "true", check=False).returncode == 0

    assert process["Uid"][0] == lab.board.run("id", "-u", "shred-edge").stdout.strip() != "0"
    assert (int(process["CapBnd"][0], 16), process["NoNewPrivs"], process["Seccomp"]) == (0, ["1"], ["2"])
    assert [options[:3] for _, place, _, options, *_ in mounts if place == "/"][-1] == "ro,"
    assert lab("status")["real_time"] == allowed


@pytest.mark.parametrize(("name", "cause"), [("STOP", "Watchdog timeout"), ("KILL", "status=9/KILL")])
def test_it_is_controlling_again_after_a_signal(lab, old, name, cause):
    pid, restarts = lab.pid(), lab("status")["restarts"]

    lab.board.run("sh", "-c", f"kill -{name} {pid}")

    until(lambda: lab.pid() not in (0, pid))
    lab.assert_controlling(old)
    assert lab("status")["restarts"] == restarts + 1
    assert any(cause in entry["message"] for entry in lab("logs", "--lines", 15)["entries"])


@pytest.mark.parametrize("how", ["reboot", "power cut"])
def test_it_is_controlling_again_after_a_restart(lab, old, how):
    if how == "reboot":
        lab.board.reboot()
    else:
        lab.board.cut_power()
        lab.board.boot()

    lab.assert_controlling(old)


@pytest.mark.parametrize("name", ["KILL", "STOP", "SEGV"])
def test_safe_values_follow_a_death_though_no_new_controller_starts(lab, old, name):
    setting = "/run/systemd/system/shred-edge.service.d/test.conf"
    write = 'mkdir -p "${0%/*}"; printf "[Service]\\nRestart=no\\n" > "$0"; systemctl daemon-reload'
    lab.board.run("sh", "-c", write, setting)
    try:
        await_control(lab.device)
        lab.board.run("sh", "-c", f"kill -{name} {lab.pid()}")

        await_safe(lab.device)
        assert not lab("status")["running"]
    finally:
        lab.board.run("rm", setting)
        lab("start")


def test_a_manual_rig_stays_safe_after_a_death_until_it_is_resumed(lab, tmp_path):
    rig = serial_rig(tmp_path, "/dev/ttyACM0", 'budget = inf\nresume = "manual"')
    release = lab.flash(rig=rig)["release"]
    await_control(lab.device)

    lab.board.run("sh", "-c", f"kill -KILL {lab.pid()}")

    until(lambda: lab("status")["mode"] == "safe", lambda: lab.device.write(b"0.1,0.2\n"))
    assert lab("resume")["mode"] != "safe"
    lab.assert_controlling(release)


def test_a_release_in_shadow_takes_turns_on_request_and_comes_back_in_shadow(lab, tmp_path):
    text = serial_rig(tmp_path, "/dev/ttyACM0", 'budget = inf\nfallback = "incumbent"').read_text()
    incumbent = ', incumbent = { link = "daq", field = 3, timeout_s = inf } }\n[safety]'
    (rig := tmp_path / "rig.toml").write_text(
        text.replace(" }\n[safety]", incumbent).replace("columns = 2", "columns = 3")
    )
    lab.flash("--shadow", rig=rig)

    def feed():
        lab.device.read()
        lab.device.write(b"0.1,0.2,0.25\n")

    with repeating(feed, 0.05):
        until(lambda: lab("status")["disagreement"])
        assert lab("status")["commands"]["motor"]["applied"] == 0.25
        assert lab("handover", "--for", 600)["mode"] in ("live", "partial", "blind")
        assert lab("handback")["mode"] == "shadow"
        lab("handover")
        pid = lab.pid()
        lab.board.run("sh", "-c", f"kill -KILL {pid}")
        until(lambda: lab.pid() not in (0, pid) and lab("status")["mode"] == "shadow")
