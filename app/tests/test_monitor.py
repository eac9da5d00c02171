"""`shred-edge monitor`: what it keeps and what it serves."""

import http.client
import json
import socket
import time
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pytest
from numpy import nan

import shred_edge
from shred_edge.monitor import record_source, store
from shred_edge.monitor.store import RunStore
from shred_edge.report.html import Report
from shred_runtime.bundle.archive import Bundle
from testkit.factories.eventful_run import HOSTILE, write_record
from testkit.factories.sessions import pictured_bundle
from testkit.infrastructure.browser import Monitoring, chromium, visiting
from testkit.infrastructure.devices import Peer, until
from testkit.infrastructure.mosquitto import Mosquitto, free_port


def get(url, path, method="GET", **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc)
    connection.request(method, path, headers=headers)
    with connection.getresponse() as response:
        return response.status, response.read()


def message(run="a", **more):
    return json.dumps({"format": 1, "run": run, **more}).encode()


def test_names_stay_text_in_a_report(tmp_path):
    header = ",".join(json.dumps(name).replace('\\"', '""') for name in [*HOSTILE, "<i>$u^$</i>"])
    for number, episode in enumerate(np.random.default_rng(0).normal(size=(8, 30, 4))):
        np.savetxt(tmp_path / f"{number}.csv", episode, delimiter=",", header=header, comments="")
    small = {"window": 2, "epochs": 1, "rounds": 1, "hidden": 4, "layers": 1, "decoder": [4], "period": 0.1}
    logs = sorted(tmp_path.glob("*.csv"))
    shred_edge.train(logs, tmp_path / "run", sensors=list(HOSTILE), controls=["<i>$u^$</i>"], **small)
    shred_edge.export(tmp_path / "run", tmp_path / "a&amp;b.shred")
    Report.of_bundle(Bundle.load(tmp_path / "a&amp;b.shred")).write(tmp_path / "report.html")

    with chromium() as browser, visiting(browser, (tmp_path / "report.html").as_uri()) as page:
        text = page.locator("body").inner_text()

        assert all(name in text for name in [*HOSTILE, "<i>$u^$</i>", "a&amp;b.shred"])
        assert page.locator("script, i, img:not([src^='data:'])").count() == 0


@pytest.mark.parametrize("name", ["record.mcap", "record.csv"])
def test_either_kind_of_record_gives_its_ticks_and_a_long_one_is_thinned(tmp_path, name, monkeypatch):
    ticks = write_record(tmp_path / name)

    loaded = record_source.load_record(tmp_path / name, None)
    about, [said] = json.loads(loaded.about(1)), json.loads(loaded.messages(1, 0))["messages"]
    monkeypatch.setattr(record_source, "MAX_ROWS", 10)
    [thinned] = json.loads(record_source.load_record(tmp_path / name, None).messages(1, 0))["messages"]

    assert about["sensors"] == list(HOSTILE)
    assert about["actuators"] == [{"name": "jets", "size": 20}, {"name": "motor", "size": 1}]
    if name.endswith(".csv"):  # which says that a reading was rejected, but not why
        ticks[20] = ticks[20]._replace(verdicts=["good", "good", "rejected"])
    assert [(row["mode"], row["verdicts"]) for row in said["rows"]] == [(t.mode, t.verdicts) for t in ticks]
    jets = ticks[5].commands["jets"]
    assert said["rows"][5]["commands"][0] == pytest.approx(
        [jets.min(), np.sqrt(np.mean(jets**2)), jets.max()], 1e-4
    )
    assert (len(thinned["rows"]), thinned["filled"]) == (10, said["filled"])


def test_the_bundle_tells_why_a_reading_in_a_csv_record_was_rejected(tmp_path):
    write_record(tmp_path / "record.csv")

    loaded = record_source.load_record(tmp_path / "record.csv", pictured_bundle(HOSTILE))
    [said] = json.loads(loaded.messages(1, 0))["messages"]

    assert said["rows"][20]["verdicts"] == ["good", "good", "spike"]


def test_it_only_reads_and_a_browser_that_stalls_holds_up_nobody(tmp_path):
    with Mosquitto() as broker, Peer(broker, "#") as rig, Monitoring(broker.url, "--topic", "t") as monitor:
        rig.publish("t/about", message(filler="x" * 2_000_000), retain=True)
        until(lambda: get(monitor.url, "/runs/1")[0] == 200)
        with socket.create_connection(("127.0.0.1", urlsplit(monitor.url).port)) as stalled:
            stalled.sendall(b"GET /runs/1 HTTP/1.1\r\nHost: localhost\r\n\r\n" * 20)
            rig.publish("t/ticks", message())

            until(lambda: json.loads(get(monitor.url, "/runs/1/0")[1])["count"] == 1)
        assert urlsplit(monitor.url).hostname == "127.0.0.1"
        assert get(monitor.url, "/runs", "POST")[0] == 501
        assert get(monitor.url, "/runs", Host="elsewhere.example")[0] == 403
        assert {get(monitor.url, path)[0] for path in ("/../server.py", "/runs/9", "/runs/x/0")} == {404}
        monitor.interrupt()
        rig.publish("end", "")
        topics = [rig.messages.get(timeout=30).topic for _ in range(3)]

        assert topics == ["t/about", "t/ticks", "end"]
        assert "Traceback" not in monitor.log


def test_what_is_kept_is_bounded_and_a_browser_gets_each_message_once(monkeypatch):
    monkeypatch.setattr(store, "HISTORY_BYTES", 3 * len(message(n=0)))
    runs = RunStore("broker")
    runs.receive("rig/about", message())
    for n in range(10):
        runs.receive("rig/ticks", message(n=n))
    for n in range(40):
        runs.receive(f"hil/{n}/about", message())
        runs.receive(f"hil/{n}/about", b"")

    def after(count):
        return [each["n"] for each in json.loads(runs.messages(1, count))["messages"]]

    assert (after(0), after(8), after(10)) == ([7, 8, 9], [8, 9], [])
    assert [run["state"] for run in runs.overview()["runs"]] == ["live", *["ended"] * (store.MAX_RUNS - 1)]


def test_a_run_that_reconnects_goes_on_and_a_new_one_starts_afresh():
    runs = RunStore("broker")
    for topic, payload in ("about", message()), ("about", b""), ("about", message()):
        runs.receive(f"rig/{topic}", payload)
    assert [run["state"] for run in runs.overview()["runs"]] == ["live"]

    runs.receive("rig/about", message("b"))
    runs.receive("rig/ticks", message("a"))
    assert [run["state"] for run in runs.overview()["runs"]] == ["ended", "live"]
    assert json.loads(runs.messages(2, 0))["count"] == 0


def test_a_run_that_reports_is_not_ended_by_the_last_will_of_the_one_before():
    runs = RunStore("broker")
    for topic, payload in ("about", message("b")), ("about", b""), ("ticks", message("b")):
        runs.receive(f"rig/{topic}", payload)

    assert [run["state"] for run in runs.overview()["runs"]] == ["live"]


def test_reports_that_sat_in_a_buffer_do_not_pass_for_news(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: now_s, time=time.time)
    monkeypatch.setattr(store, "time", clock)
    runs, now_s = RunStore("broker"), 100.0
    runs.receive("rig/about", message())

    def silence_after(uptime_s):
        runs.receive("rig/ticks", message(uptime_s=uptime_s))
        return runs.overview()["runs"][0]["silent_s"]

    assert silence_after(7.0) == 0
    now_s += 60
    assert silence_after(7.5) == pytest.approx(59.5, abs=0.1)
    assert silence_after(66.0) == 0  # the backlog is over, and the rig's clock is a little slow


def test_what_is_not_telemetry_is_ignored_and_a_newer_format_is_named(caplog):
    runs = RunStore("broker")
    for payload in (
        b"21.5",
        b"\xff",
        b"[" * 100_000,
        b"{}",
        message(x=nan),
        message(format="1"),
        message(format=3),
    ):
        runs.receive("rig/about", payload)

    assert runs.overview()["runs"] == []
    assert len(caplog.records) == 2
    assert "newer than 2. Upgrade" in caplog.text


def test_a_wrong_source_or_port_is_refused(cli, tmp_path):
    (tmp_path / "log.csv").write_text("a,b\n1,2\n")
    (tmp_path / "notes.txt").write_text("hello")
    write_record(tmp_path / "record.csv")

    assert "no broker answers" in cli.refusal("monitor", f"mqtt://127.0.0.1:{free_port()}")
    assert "word" not in cli.refusal("monitor", "tcp://me:word@127.0.0.1")
    assert "cannot be read" in cli.refusal("monitor", tmp_path / "absent.mcap")
    assert "is not a record" in cli.refusal("monitor", tmp_path / "notes.txt")
    assert "is not a record" in cli.refusal("monitor", tmp_path / "log.csv")
    (tmp_path / "edited.csv").write_text((tmp_path / "record.csv").read_text().replace("waiting", "idle"))
    assert "step 0 has no mode" in cli.refusal("monitor", tmp_path / "edited.csv")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        refusal = cli.refusal("monitor", tmp_path / "record.csv", "--port", taken.getsockname()[1])
    assert "Choose another --port" in refusal
