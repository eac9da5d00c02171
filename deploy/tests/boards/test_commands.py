"""The commands for a board, in ordinary use: flash, rollback, stop, fetch, logs, doctor and uninstall."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from shred_deploy.desktop.logs import follow_log
from shred_deploy.desktop.ssh import Board, Connection
from testkit.factories.releases import POLICY, altered_bundle, await_safe, serial_rig
from testkit.infrastructure.certificates import make_certificates
from testkit.infrastructure.container import PASSWORD
from testkit.infrastructure.devices import until
from testkit.infrastructure.mosquitto import Mosquitto

ROOT = Path(__file__).parents[3]


def test_a_new_bundle_reuses_the_environment_and_old_releases_are_pruned(lab, old, tmp_path):
    environment = lab.board.path("/opt/shred-edge/current/env").resolve()
    bundles = [altered_bundle(tmp_path / f"$(touch x) 'é{n}.shred", provenance={"n": n}) for n in range(3)]

    stderr = [lab.cli(*lab.flash_arguments(bundle=bundle)).err for bundle in bundles]

    status = lab("status")
    assert not any("Gathering" in each or "Installing" in each for each in stderr)
    assert lab.board.path("/opt/shred-edge/current/env").resolve() == environment
    assert [each["bundle"] for each in status["releases"]] == [bundle.name for bundle in bundles]
    assert len(list(lab.board.root.glob("opt/shred-edge/releases/*"))) == 3

    first, second, third = (each["release"] for each in status["releases"])
    assert [lab("rollback")["release"] for _ in range(2)] == [second, first]
    assert "no earlier release" in lab.cli("rollback", *lab.board.address, status=1).err
    assert lab("rollback", "--to", third)["release"] == third
    lab.assert_controlling(third)


def test_a_stopped_board_is_safe_and_stays_stopped_until_it_is_started(lab, old):
    assert not lab("stop")["running"]
    await_safe(lab.device)

    lab.board.reboot()

    assert lab("status")["service"] == "inactive"
    assert "is not running" in lab.cli("resume", *lab.board.address, status=1).err
    assert lab("start")["starts_at_boot"]
    lab.assert_controlling(old)


def test_a_fetched_record_replays_to_the_commands_that_the_board_gave(lab, old, tmp_path):
    lab("stop")
    lab("start")
    until(lambda: len(lab("fetch", "--out", tmp_path / "peek", "--last", 2)["records"]) == 2)

    (ours := Path(lab("fetch", "--out", tmp_path / "records")["records"][-2]["path"])).write_text("another's")

    *finished, live = lab("fetch", "--out", tmp_path / "records", "--delete")["records"]

    replayed = lab.cli.json("replay", POLICY, finished[-1]["path"], "--out", tmp_path / "commands.csv")
    assert ours.read_text() == "another's"
    assert replayed["modes"]["live"] > 0
    assert replayed["differences"]["motor"]["largest"] < 1e-5
    assert [path.name for path in lab.board.root.glob("var/lib/shred-edge/*")] == [Path(live["path"]).name]


def test_following_the_log_gives_each_entry_once(lab, old):
    entries = []

    def on_entry(entry):
        entries.append(entry)
        if len(entries) == 3:
            lab.board.run("systemctl", "restart", "shred-edge")
        elif len(entries) > 3 and entry["message"].startswith("Started shred-edge"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        follow_log(Board(lab.board.host, lab.board.ssh_config), 3, on_entry)

    assert all(entries.count(entry) == 1 for entry in entries)
    assert entries[:3] == [entry for entry in lab("logs", "--lines", 100)["entries"] if entry in entries[:3]]


def test_passwords_and_keys_reach_the_service_and_no_other_user(lab, tmp_path, monkeypatch):
    password = "pa$$ `word` 'é'"
    monkeypatch.setenv("LAB_PASSWORD", password)
    tls = make_certificates(tmp_path)
    settings = [f"cafile {tls}/ca.crt", f"certfile {tls}/broker.crt", f"keyfile {tls}/broker.key"]
    rig = serial_rig(tmp_path, "/dev/ttyACM0")
    rig.write_text(
        f'{rig.read_text()}[links.lab]\nbroker = "mqtts://rig@127.0.0.1:8883"\n'
        'password_env = "LAB_PASSWORD"\n'
        'ca_file = "ca.crt"\ncert_file = "client.crt"\nkey_file = "client.key"\n'
    )
    with (
        Mosquitto(*settings, "require_certificate true", users={"rig": password}) as broker,
        Connection(Board(lab.board.host, lab.board.ssh_config), tunnel=(8883, broker.port)),
    ):
        good = lab.flash(rig=rig)
        findings = lab("doctor")["findings"]
        monkeypatch.setenv("LAB_PASSWORD", "a wrong one")
        refusal = lab.failed_flash(rig=rig)

    assert {link["name"]: link["up"] for link in good["links"]} == {"daq": True, "lab": True}
    assert "mqtts://127.0.0.1:8883 lets us in." in [finding["found"] for finding in findings]
    assert 'user "rig" is not authorised' in refusal
    assert f"Release {good['release']} is running again" in refusal

    key = (tls / "client.key").read_text().splitlines()[1]
    folders = ["/opt/shred-edge/releases", "/etc", "/run", "/var", "/tmp"]

    def readable_secrets(user):
        search = ["grep", "-rlsF", "-D", "skip", "-e", password, "-e", key, *folders]
        return lab.board.run("runuser", "-u", user, "--", *search, check=False).stdout

    assert readable_secrets("shred-edge").count("/private/") >= 2
    assert readable_secrets("pi") == ""
    assert password not in json.dumps(lab("logs", "--lines", 500), ensure_ascii=False)


def test_a_port_that_is_not_plugged_in_is_reported_and_is_no_reason_to_roll_back(lab, tmp_path):
    status = lab.flash(rig=serial_rig(tmp_path, "/dev/ttyUSB7; reboot"))

    assert (status["running"], status["mode"]) == (True, "waiting")
    assert "there is no port /dev/ttyUSB7; reboot" in lab.cli("status", *lab.board.address).out
    findings = lab.cli.json("doctor", *lab.board.address, status=1)["findings"]
    assert [finding["check"] for finding in findings if finding["state"] == "problem"] == ["port"]


def test_the_doctor_passes_a_sound_board_and_finds_a_port_that_the_service_may_not_open(lab, old):
    found = {finding["check"]: finding["state"] for finding in lab("doctor")["findings"]}
    assert {"python", "interpreter", "port", "clock", "governor", "disk", "service"} <= found.keys()
    assert (found["interpreter"], found["port"]) == ("ok", "ok")

    os.chown(lab.device.path, 0, 0)
    try:
        assert "sudo chgrp dialout /dev/ttyACM0" in lab.cli("doctor", *lab.board.address, status=1).out
    finally:
        os.chown(lab.device.path, 0, 20)


def test_the_doctor_checks_a_rig_file_that_is_not_flashed_yet_in_place_of_the_boards_own(lab, old, tmp_path):
    rig = serial_rig(tmp_path, "/dev/ttyUSB7")
    rig.write_text(rig.read_text() + '[links.lab]\nbroker = "mqtt://127.0.0.1"\n')  # the board runs none

    findings = lab.cli.json("doctor", *lab.board.address, "--rig", rig, status=1)["findings"]

    assert [finding["check"] for finding in findings if finding["state"] == "problem"] == ["port", "broker"]


@pytest.mark.parametrize(("typed", "status"), [(PASSWORD, 0), ("wrong", 1)])
def test_sudo_may_want_a_password_and_a_login_script_may_print(lab, old, monkeypatch, typed, status):
    monkeypatch.setattr("getpass.getpass", lambda prompt: typed)

    printed = lab.cli("logs", "nvidia@rig", "--ssh-config", lab.board.ssh_config, status=status)

    assert ("password is wrong" in printed.err) if status else ("Running" in printed.out)


def test_a_jump_host_works_and_the_name_of_a_config_file_reaches_no_shell(lab, old, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jump = "Host inner\nHostName 127.0.0.1\nHostKeyAlias rig\nUser pi\nProxyJump pi@rig\nHost *\n"
    (config := tmp_path / "my config;touch touched").write_text(jump + lab.board.ssh_config.read_text())

    assert lab.cli.json("status", "inner", "--ssh-config", config)["release"] == old
    assert not (tmp_path / "touched").exists()


def test_an_unknown_host_key_is_refused(lab):
    printed = lab.cli("status", "pi@another-name", "--ssh-config", lab.board.ssh_config, status=1)

    assert "Host key verification failed" in printed.err


def test_an_installed_package_writes_an_archive_that_flashes_a_board_from_its_console(lab, tmp_path):
    site, archive = tmp_path / "site", tmp_path / "release.pyz"
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "-t", site, ROOT], check=True)
    with (site / "shred_runtime/__init__.py").open("a") as file:
        file.write("# the installed copy\n")
    arguments = map(str, lab.flash_arguments("--archive", archive, "--engine", "numpy"))
    environment = {**os.environ, "PYTHONPATH": str(site)}
    subprocess.run(
        [sys.executable, "-m", "shred_edge", *arguments], check=True, cwd=tmp_path, env=environment
    )
    shutil.copy(archive, lab.board.path("/srv"))

    status = json.loads(lab.board.run("python3", "/srv/release.pyz", "--json").stdout)

    lab.assert_controlling(status["release"])
    (marked,) = lab.board.root.glob(
        "opt/shred-edge/current/env/lib/*/site-packages/shred_runtime/__init__.py"
    )
    assert "the installed copy" in marked.read_text()
    assert (
        "is running" in lab.board.run("runuser", "-u", "pi", "python3", "/srv/release.pyz", "status").stdout
    )


def test_an_archive_for_another_board_is_refused_before_anything_changes(lab, old):
    archive = lab.board.path("/srv/arm.pyz")
    lab.cli("flash", POLICY, "pi-bookworm-32", "--rig", lab.rig, "--archive", archive)
    before = lab("status")["releases"]

    done = lab.board.run("python3", "/srv/arm.pyz", check=False)

    assert (done.returncode, "is for another kind of board" in done.stderr) == (2, True)
    assert lab("status")["releases"] == before


def test_uninstalling_leaves_the_actuators_safe_and_nothing_but_the_records(lab, old):
    assert lab("uninstall") == {"removed": True, "records": "/var/lib/shred-edge"}

    await_safe(lab.device)
    left = lab.board.run("find", "/etc", "/opt", "/var/lib", "/usr/local", "-name", "*shred-edge*").stdout
    assert left.split() == ["/var/lib/shred-edge"]
    assert "shred-edge" not in lab.board.path("/etc/passwd").read_text()
    assert lab("uninstall", "--records") == {"removed": False, "records": None}
    assert not lab.board.path("/var/lib/shred-edge").exists()
