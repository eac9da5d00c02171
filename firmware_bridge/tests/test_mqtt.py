"""The MQTT link, in real time against a real Mosquitto."""

import json
import logging
import signal
import socket
import ssl

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from shred_bridge.links.mqtt.topic_reader import MAX_PAYLOAD_BYTES, TopicReader
from shred_bridge.rig import Rig
from shred_common.errors import InputError
from testkit.factories.rigs import make_rig
from testkit.infrastructure.certificates import make_certificates
from testkit.infrastructure.devices import TIMEOUT_S, Peer, until
from testkit.infrastructure.mosquitto import Mosquitto

PASSWORD = "correct horse"


@pytest.fixture
def broker():
    with Mosquitto() as broker:
        yield broker


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture
def rig_on(tmp_path):
    def build(url, sensors=None, actuator=None, width=1, lockstep=False, **link):
        sensors = sensors or {"a": {"topic": "a"}}
        link = {"broker": url, "status": "status", **link}
        rigfile = make_rig(tmp_path, link, sensors, {"u": {"topic": "u", **(actuator or {})}})
        return Rig(rigfile, list(sensors), {"u": width}, 0.02, lockstep)

    return build


def next_reading(rig):
    assert rig.wait(TIMEOUT_S)
    return rig.latest()


def tls_broker(certificates, *settings, name="broker"):
    files = {"cafile": "ca.crt", "certfile": f"{name}.crt", "keyfile": f"{name}.key"}
    broker = Mosquitto(*(f"{key} {certificates / file}" for key, file in files.items()), *settings)
    broker.url = broker.url.replace("mqtt:", "mqtts:")
    return broker


def round_trips(rig_on, url, **link):
    """Return whether commands get to the broker and come back as readings."""
    loopback = {"sensors": {"a": {"topic": "u"}}, "actuator": {"template": "{value}"}}
    with rig_on(url, **loopback, lockstep=True, **link) as rig:
        for value in range(200):
            rig.send({"u": [value]})
        return [next_reading(rig)[0] for _ in range(200)] == list(range(200))


@pytest.mark.parametrize(
    ("payload", "expected"),
    [
        *[
            (good, 0.25)
            for good in [b" 0.25\r\n", b'"0.25"', b"2.5e-1", "0.25 °C".encode(), b'{\n"a": 0.25\n}']
        ],
        *[(on, 1) for on in [b"ON", b"true", b'{"a":true}', b'{"a":"On"}']],
        *[(off, 0) for off in [b"off", b"FALSE", b'{"a":false}', b"{'a': False}"]],
        *[(c_string, 0.25) for c_string in [b"0.25\0", b"0.25\x0075\0", b'{"a":0.25}\0\0']],
        *[(binary, nan) for binary in ["12".encode("utf-16-le"), b"5\0\x80?"]],
        (b'{"a":"-  0.25 g"}', -0.25),
        *[(bad, nan) for bad in [b"0,25", b"1 2", b"1_0", b"1e999", b"12:30", b"\xff\x001"]],
        *[(bad, nan) for bad in [b'{"a":"12:30"}', b'{"a":NaN}', b'{"a":1' + b"0" * 5000 + b"}"]],
    ],
    ids=lambda value: repr(value)[:20],
)
def test_a_payload_gives_its_number_or_none(broker, rig_on, payload, expected):
    with Peer(broker) as peer, rig_on(broker.url) as rig:
        peer.publish("a", payload)

        assert_array_equal(next_reading(rig), [expected])


def test_payloads_past_the_limits_are_dropped_and_counted(broker, rig_on, caplog):
    with Peer(broker) as peer, rig_on(broker.url) as rig:
        for _ in range(5):
            peer.publish("a", b'{"a":9,"c":"' + b"x" * MAX_PAYLOAD_BYTES + b'"}')
            peer.publish("a", b'{"a":9,"c":' + b"[" * 9 + b"]" * 9 + b"}")
        peer.publish("a", b'{"a":1}')

        assert next_reading(rig) == [1]
        assert rig.dropped == {"daq": {"too long": 5, "too deep": 5}}
        assert len(caplog.records) == 2


def test_a_flood_on_one_topic_keeps_its_newest_and_spares_the_others(broker, rig_on, monkeypatch):
    monkeypatch.setattr("shred_bridge.codecs.stream.MAX_MESSAGES_PER_S", 10)
    with Peer(broker) as peer, rig_on(broker.url, {"a": {"topic": "a"}, "b": {"topic": "b"}}) as rig:
        for value in range(1, 501):
            peer.publish("a", value)
        peer.publish("b", 7)

        assert_array_equal(next_reading(rig), [500, 7])
        assert rig.dropped["daq"]["too fast"] > 0


@pytest.mark.parametrize(
    ("actuator", "values", "payload"),
    [
        ({}, [1e-5], b"0.00001"),
        ({}, [0.5, -2], b"[0.5,-2]"),
        ({"encoding": "coefficients"}, [0.5], b"[0.5]"),
        ({"encoding": "float32"}, [1, -2], bytes.fromhex("0000803f 000000c0")),
        (
            {"template": '{"state":"ON","fan":{"speed":{value:d}}}'},
            [41.7],
            b'{"state":"ON","fan":{"speed":42}}',
        ),
    ],
)
def test_a_command_goes_out_as_asked_at_qos_0_and_is_not_retained(broker, rig_on, actuator, values, payload):
    with Peer(broker, "u", qos=1) as peer:
        with rig_on(broker.url, actuator=actuator, width=len(values)) as rig:
            rig.send({"u": values})
        message = peer.messages.get(timeout=TIMEOUT_S)
    with Peer(broker, "u") as latecomer:
        latecomer.publish("u", "first")

        assert (message.payload, message.qos) == (payload, 0)
        assert latecomer.next_payload() == b"first"


def test_a_whole_field_round_trips_through_json(broker, rig_on):
    field = np.random.default_rng(0).normal(size=60_000).astype(np.float32)
    with Peer(broker, "u") as peer:
        with rig_on(broker.url, width=field.size) as rig:
            rig.send({"u": field})

        assert_array_equal(np.float32(json.loads(peer.next_payload())), field)


def test_the_status_is_retained_and_ends_offline(broker, rig_on):
    with Peer(broker, "status") as watcher:
        with rig_on(broker.url) as rig:
            rig.announce("live")
            assert [watcher.next_payload(), watcher.next_payload()] == [b"waiting", b"live"]
            with Peer(broker, "status") as latecomer:
                assert latecomer.next_payload() == b"live"

        assert watcher.next_payload() == b"offline"


def test_after_a_restart_it_subscribes_again_and_sends_nothing_old(broker, rig_on, monkeypatch):
    options, setsockopt = [], socket.socket.setsockopt
    monkeypatch.setattr(socket.socket, "setsockopt", lambda s, *o: (options.append(o), setsockopt(s, *o)))
    with rig_on(broker.url) as rig:
        rig.announce("live")
        broker.stop()
        until(lambda: rig.dropped.get("daq", {}).get("unsent", 0) > 20, step=lambda: rig.send({"u": [-1]}))
        broker.start()
        with Peer(broker, "u", "status") as peer:
            assert peer.next_payload() == b"live"
            peer.publish("a", "3")
            rig.send({"u": next_reading(rig)})

            assert peer.next_payload() == b"3"
    assert options.count((socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)) >= 2


def test_a_frozen_broker_does_not_block_the_loop_and_is_given_up(broker, rig_on, caplog):
    with rig_on(broker.url, actuator={"encoding": "float32"}, width=100_000) as rig:
        broker.process.send_signal(signal.SIGSTOP)
        for _ in range(200):
            rig.send({"u": np.zeros(100_000)})
        assert rig.dropped["daq"]["unsent"] > 100

        until(lambda: "lost the broker" in caplog.text)
        broker.process.send_signal(signal.SIGCONT)
        until(lambda: 'link "daq" is up' in caplog.text)


def test_commands_do_not_pile_up_in_a_broker_that_stalls(broker, rig_on, monkeypatch):
    monkeypatch.setattr("shred_bridge.links.mqtt.link.KEEPALIVE_S", 60)
    with Peer(broker, "u") as peer, rig_on(broker.url) as rig:
        broker.process.send_signal(signal.SIGSTOP)
        until(lambda: rig.dropped, step=lambda: (rig.send({"u": [0]}), rig.idle(0.02)))
        for value in 1, 2, 3:
            rig.send({"u": [value]})
        broker.process.send_signal(signal.SIGCONT)

        assert until(lambda: float(peer.next_payload())) == 3


def test_a_backlog_that_lasts_is_shed(broker, rig_on, monkeypatch, caplog):
    monkeypatch.setattr(
        "shred_bridge.links.mqtt.link.MAX_PACKETS_PER_READ", 1
    )  # a reader slower than any sender
    with Peer(broker) as peer, rig_on(broker.url) as rig:
        for _ in range(2000):
            peer.publish("a", "1")
        peer.publish("all sent", "", retain=True)
        until(lambda: 'link "daq" is up' in caplog.text)
        rig.latest()
        peer.publish("a", "2")

        assert next_reading(rig) == [2]
        assert "faster than they can be read" in caplog.text


def test_a_broker_absent_at_start_is_logged_once_and_found_later(broker, rig_on, caplog):
    broker.stop()
    with rig_on(broker.url) as rig:
        rig.idle(0.6)
        broker.start()
        with Peer(broker, "status") as peer:
            assert peer.next_payload() == b"waiting"

    assert caplog.text.count("no broker answers") == 1
    assert "Mosquitto 2 refuses remote and anonymous clients" in caplog.text


def test_an_exception_in_a_callback_is_survived(broker, rig_on, monkeypatch, caplog):
    with Peer(broker) as peer, rig_on(broker.url) as rig:
        monkeypatch.setattr(TopicReader, "receive", lambda *_: 1 / 0)
        peer.publish("a", "1")
        until(lambda: "ZeroDivisionError" in caplog.text)
        monkeypatch.undo()
        until(lambda: rig.wait(0.02), step=lambda: peer.publish("a", "2"))

        assert rig.latest() == [2]


def test_two_rigs_on_one_broker_do_not_evict_each_other(broker, rig_on, caplog):
    other = {"actuator": {"topic": "v"}, "status": "other"}
    with Peer(broker) as peer, rig_on(broker.url) as first, rig_on(broker.url, **other) as second:
        peer.publish("a", "1")

        assert next_reading(first) == next_reading(second) == [1]
        assert not caplog.records


def test_a_password_comes_from_a_file_or_the_environment(tmp_path, rig_on, monkeypatch):
    (tmp_path / "secret").write_text(f"{PASSWORD}\r\n", encoding="utf-16")
    monkeypatch.setenv("LAB_PASSWORD", PASSWORD)
    with Mosquitto(users={"rig": PASSWORD}) as broker:
        assert round_trips(rig_on, broker.url, username="rig", password_file="secret")
        assert round_trips(rig_on, broker.url.replace("//", "//rig@"), password_env="LAB_PASSWORD")


def test_a_wrong_password_is_refused_and_never_shown(rig_on, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("LAB_PASSWORD", PASSWORD)
    with Mosquitto(users={"rig": "another"}) as broker, pytest.raises(InputError) as refusal:
        rig_on(broker.url, username="rig", password_env="LAB_PASSWORD").__enter__()

    assert 'user "rig" is not authorised' in str(refusal.value)
    assert PASSWORD not in str(refusal.value) + caplog.text


@pytest.mark.parametrize("key", ["password_file", "password_env"])
def test_a_password_typed_in_place_of_its_source_is_not_repeated(rig_on, key):
    with pytest.raises(InputError, match=key) as refusal:
        rig_on("mqtt://127.0.0.1", username="rig", **{key: PASSWORD})

    assert PASSWORD not in str(refusal.value)


def test_mosquitto_2s_refusal_of_anonymous_clients_is_named(rig_on):
    with (
        Mosquitto(anonymous=False) as broker,
        pytest.raises(InputError, match=r"Mosquitto 2.*allow_anonymous"),
    ):
        rig_on(broker.url).__enter__()


def test_tls_with_a_client_certificate(certificates, rig_on):
    trust = {"ca_file": certificates / "ca.crt"}
    identity = {"cert_file": certificates / "client.crt", "key_file": certificates / "client.key"}
    with tls_broker(certificates, "require_certificate true") as broker:
        assert round_trips(rig_on, broker.url, **trust, **identity)

        with pytest.raises(InputError, match="expects a client certificate"):
            round_trips(rig_on, broker.url, **trust)


def test_a_certificate_is_verified_and_its_fault_explained(certificates, rig_on):
    with tls_broker(certificates, name="elsewhere") as broker:
        with pytest.raises(InputError, match=r"cannot be trusted .* It names another host"):
            rig_on(broker.url, ca_file=certificates / "ca.crt").__enter__()
        with pytest.raises(InputError, match=r"cannot be trusted .* Set ca_file"):
            rig_on(broker.url).__enter__()


def test_mosquittos_kind_of_authority_is_trusted_under_python_3_13s_defaults(
    certificates, rig_on, monkeypatch
):
    def strict_context(**arguments):
        context = default_context(**arguments)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    default_context = ssl.create_default_context
    monkeypatch.setattr(ssl, "create_default_context", strict_context)
    with tls_broker(certificates) as broker:
        with socket.create_connection(("127.0.0.1", broker.port)) as plain:
            unchanged = strict_context(cafile=certificates / "ca.crt")
            with pytest.raises(ssl.SSLCertVerificationError, match="key usage"):
                unchanged.wrap_socket(plain, server_hostname="127.0.0.1")

        assert round_trips(rig_on, broker.url, ca_file=certificates / "ca.crt")


def test_the_wrong_scheme_is_explained(certificates, broker, rig_on):
    with tls_broker(certificates) as secure, pytest.raises(InputError, match="write mqtts://"):
        round_trips(rig_on, secure.url.replace("mqtts:", "mqtt:"))
    with pytest.raises(InputError, match="Check that this port speaks TLS"):
        round_trips(rig_on, broker.url.replace("mqtt:", "mqtts:"))
