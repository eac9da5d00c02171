"""What a run tells a broker of itself."""

import base64
import json
import signal
from dataclasses import replace

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose

from shred_bridge.config.loader import load_rig
from shred_common.errors import InputError
from shred_runtime.bundle.archive import pack
from shred_runtime.bundle.manifest import Output
from shred_runtime.telemetry import field_preview
from shred_runtime.telemetry import publisher as telemetry
from testkit.factories.models import by_the_paper, random_model
from testkit.factories.rigs import write_rig
from testkit.factories.sessions import POINTS, make_session, pictured_bundle, ticking
from testkit.factories.supervisors import NAMES, healthy
from testkit.infrastructure.devices import Peer, until
from testkit.infrastructure.mosquitto import Mosquitto

ABOUT, TICKS = "rig/telemetry/about", "rig/telemetry/ticks"


@pytest.fixture
def broker():
    with Mosquitto() as broker:
        yield broker


def messages_until(peer, step):
    messages = []
    while not any(row["step"] == step for message in messages for row in message["rows"]):
        messages.append(json.loads(peer.next_payload()))
    return messages


def drawn(picture, coefficients):
    basis = np.frombuffer(base64.b64decode(picture["basis"]), np.int8).reshape(len(coefficients), -1)
    points = np.frombuffer(base64.b64decode(picture["points"]), "<f4").reshape(-1, 2)
    return points, np.multiply(coefficients, picture["scales"]) @ basis


def test_a_latecomer_learns_everything_and_nothing_is_left_behind(tmp_path, broker):
    readings = healthy(12)
    readings[3, 1] = nan
    state = by_the_paper(random_model(hidden=8, decoder=(8,))[0], readings)[-1]["state"]
    with (
        Peer(broker, TICKS) as early,
        ticking(make_session(tmp_path, broker.url, lockstep=True), broker) as tick,
    ):
        tick(readings[:11])
        messages_until(early, 10)
        with Peer(broker, ABOUT) as introduction, Peer(broker, TICKS) as late:
            about = json.loads(introduction.next_payload())
            tick(readings[11:])
            message = messages_until(late, 11)[-1]
    row = message["rows"][-1]
    points, values = drawn(about["estimates"][0]["picture"], row["estimates"][0])

    assert (about["format"], about["sensors"], about["run"]) == (1, NAMES, message["run"])
    assert_allclose(points, POINTS)
    assert_allclose(values, state, atol=0.01 * abs(state).max())
    assert_allclose(row["used"], readings[11])
    assert 0 < row["latency_s"] <= row["busy_s"]
    assert (message["ticks"], message["filled"]) == (12, [0, 1, 0])
    assert message["links"] == [{"name": "lab", "up": True, "fault": "", "dropped": {}}]
    with Peer(broker, ABOUT) as afterwards:
        afterwards.publish(ABOUT, "nothing before this")
        assert afterwards.next_payload() == b"nothing before this"


def test_many_ticks_make_few_rows_which_hide_no_fault(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(telemetry, "EVERY_S", 1000)
    readings = healthy(300)
    readings[101, 0], readings[103, 2] = nan, 40
    with Peer(broker, TICKS) as peer:
        with ticking(make_session(tmp_path, broker.url, lockstep=True), broker) as tick:
            tick(readings)
        [message] = messages_until(peer, 299)
    faulty = [(row["mode"], row["verdicts"]) for row in message["rows"] if row["mode"] != "live"]

    assert [row["ticks"] for row in message["rows"]] == [6] * telemetry.MAX_ROWS
    assert faulty == [("partial", ["missing", "good", "good"]), ("partial", ["good", "good", "spike"])]
    assert (message["filled"], message["rejected"]) == ([1, 0, 1], [0, 0, 1])


def test_each_row_has_the_reason_and_counts_of_its_own_moment(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(telemetry, "EVERY_S", 1000)
    readings = healthy(40)
    readings[5:11], readings[30, 2] = nan, 40
    with Peer(broker, TICKS) as peer:
        with ticking(make_session(tmp_path, broker.url, lockstep=True), broker) as tick:
            tick(readings)
        [message] = messages_until(peer, 39)
    rows = message["rows"]

    assert (rows[10]["mode"], rows[10]["unheard"]) == ("safe", NAMES)
    assert "no good reading of s0, s1, s2" in rows[10]["reason"]
    assert (rows[39]["mode"], rows[39]["reason"]) == ("live", "")
    assert [rows[step]["filled"] for step in (4, 6)] == [[0, 0, 0], [2, 2, 2]]
    assert [rows[step]["rejected"] for step in (29, 30)] == [[0, 0, 0], [0, 0, 1]]


def test_a_slow_loop_is_reported_between_ticks_with_the_time_since_the_last(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(telemetry, "EVERY_S", 0.02)
    monkeypatch.setattr("shred_runtime.observers.background.SLACK_PERIODS", 0)  # as late in a period
    bundle = pictured_bundle()
    bundle = replace(bundle, manifest=replace(bundle.manifest, period_s=600.0))
    with (
        Peer(broker, TICKS) as peer,
        ticking(make_session(tmp_path, broker.url, bundle=bundle), broker) as tick,
    ):
        tick(healthy(1))
        messages_until(peer, 0)
        first, second = (json.loads(peer.next_payload()) for _ in range(2))

    assert second["idle_s"] > first["idle_s"] > 0
    assert second["idle_s"] - first["idle_s"] == pytest.approx(
        second["uptime_s"] - first["uptime_s"], abs=0.003
    )


def test_a_frozen_or_restarted_broker_holds_up_no_tick_and_is_told_again(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(telemetry, "BACKLOG_BYTES", 50_000)
    with Mosquitto() as other:
        session = make_session(tmp_path, broker.url, f'[telemetry]\nbroker = "{other.url}"\ntopic = "t"')
        with ticking(session, broker) as tick:
            with Peer(other, "t/about") as peer:
                about = peer.next_payload()
            other.process.send_signal(signal.SIGSTOP)
            tick(healthy(100))
            assert len(session.observers[-1]._backlog) < 25
            other.stop()
            other.start()

            with Peer(other, "t/about") as peer:
                assert peer.next_payload() == about


def test_a_broker_that_limits_sizes_gets_all_but_the_picture(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(telemetry, "EVERY_S", 0.02)
    monkeypatch.setattr("shred_bridge.links.mqtt.publisher.RETRY_S", 0)
    with Mosquitto("max_packet_size 500") as broker, Peer(broker, ABOUT) as peer:
        session = make_session(tmp_path, broker.url)
        with ticking(session, broker):
            about = json.loads(until(peer.next_payload))

    assert about["estimates"] == [{"name": "state", "size": 30, "rank": 2}]
    assert "Raise its max_packet_size" in caplog.text


def test_a_large_field_is_thinned_out_evenly_to_fit():
    points = np.random.default_rng(0).uniform(0, [2, 1], (20_000, 2)).astype(np.float32)
    basis = np.sin(np.arange(1, 31)[:, None] * points.ravel()).astype(np.float32)
    output, bundle = Output("state", "estimate", 40_000, 30, True), pictured_bundle()
    members = {**pack("points", {"0": points}), **pack("bases", {"0": basis})}
    bundle = replace(bundle, manifest=replace(bundle.manifest, outputs=[output]), members=members)

    picture = field_preview.picture(bundle, output)
    kept, values = drawn(picture, np.eye(30)[2])

    assert len(base64.b64decode(picture["basis"])) <= field_preview.BASIS_BYTES
    assert np.histogram2d(*kept.T, bins=10)[0].min() > 15
    assert_allclose(values, np.sin(3 * kept.ravel()), atol=0.005)


def telemetry_of(tmp_path, link, table):
    path = write_rig(tmp_path, link, {"a": {"topic": "a/ticks"} if "broker" in link else {}})
    path.write_text(path.read_text() + (f"[telemetry]\n{table}" if table else ""))
    return (settings := load_rig(path).telemetry) and (settings.broker.host, settings.topic)


@pytest.mark.parametrize(
    ("link", "table", "expected"),
    [
        ({"broker": "mqtt://lab", "status": "tank/status"}, "", ("lab", "tank/telemetry")),
        ({"broker": "mqtt://lab", "status": "tank"}, 'link = "daq"', ("lab", "tank/telemetry")),
        ({"broker": "mqtt://lab", "status": ""}, "", None),
        ({"broker": "mqtt://lab", "status": ""}, 'topic = "t"', ("lab", "t")),
        ({"broker": "mqtt://lab"}, "enabled = false", None),
        ({"port": "COM3"}, "", None),
        ({"port": "COM3"}, 'broker = "mqtt://desk"\ntopic = "t"', ("desk", "t")),
    ],
)
def test_it_goes_beside_the_status_unless_the_rig_file_says_otherwise(tmp_path, link, table, expected):
    assert telemetry_of(tmp_path, link, table) == expected


@pytest.mark.parametrize(
    ("link", "table", "message"),
    [
        ({"port": "COM3"}, "enabled = true", "no link is a broker. Add broker"),
        ({"port": "COM3"}, 'link = "daq"', 'there is no link "daq" to a broker'),
        ({"port": "COM3"}, 'broker = "mqtt://me:word@desk"', "a password does not belong here"),
        ({"broker": "mqtt://lab"}, 'topic = "t/#"', "has a wildcard"),
        ({"broker": "mqtt://lab"}, 'topic = "a"', 'sensor "a" and telemetry have the same topic'),
    ],
)
def test_a_mistake_in_its_table_is_refused(tmp_path, link, table, message):
    with pytest.raises(InputError, match=message):
        telemetry_of(tmp_path, link, table)
