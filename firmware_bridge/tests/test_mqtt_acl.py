"""A broker that would drop our commands is found out, and finding out moves nothing."""

import pytest

from shred_bridge.config.loader import load_rig
from shred_bridge.links.mqtt import acl
from shred_bridge.links.mqtt.connect import Broker
from shred_bridge.links.mqtt.publisher import Publisher
from shred_bridge.links.mqtt.settings import parse_broker
from shred_bridge.rig import Rig
from shred_common.errors import InputError
from testkit.factories.rigs import make_rig
from testkit.infrastructure.devices import Peer, until
from testkit.infrastructure.mosquitto import Mosquitto


@pytest.fixture
def with_acl(tmp_path):
    def with_acl(*rules):
        (tmp_path / "acl").write_text("".join(f"{rule}\n" for rule in rules))
        return Mosquitto(f"acl_file {tmp_path / 'acl'}")

    return with_acl


@pytest.fixture
def rig_on(tmp_path):
    def build(broker, topics=("u", "v"), drives=True, **link):
        link = {"broker": broker.url, "status": "status", **link}
        actuators = {name: {"topic": topic} for name, topic in zip("uv", topics, strict=False)}
        rigfile = make_rig(tmp_path, link, {"a": {"topic": "a"}}, actuators)
        return Rig(rigfile, ["a"], dict.fromkeys(actuators if drives else [], 1), 0.02)

    return build


def denied(broker, topics):
    return acl.denied_topics(Broker(parse_broker("lab", broker.url)), topics)


def test_the_forbidden_topics_are_named_and_nothing_is_delivered(with_acl):
    topics = [f"{'shut' if n in (0, 25, 26) else 'open'}/{'x' * 7 * n}" for n in range(30)]
    with with_acl("topic read #", "topic readwrite open/#") as broker, Peer(broker, "#", qos=2) as peer:
        assert denied(broker, topics) == [topics[0], topics[25], topics[26]]

        peer.publish("open/end", "first")
        assert peer.next_payload() == b"first"


@pytest.mark.parametrize(
    "setting", ["auto_id_prefix other-", "max_qos 1", "allow_zero_length_clientid false"]
)
def test_a_broker_that_might_deliver_the_question_is_not_asked(setting):
    with Mosquitto(setting) as broker:
        assert denied(broker, ["u"]) is None


def test_a_rig_whose_commands_would_be_dropped_does_not_start(with_acl, rig_on):
    with (
        with_acl("topic read #", "topic write u", "topic write status") as broker,
        pytest.raises(InputError, match=r"drops what we publish on v\. Allow writing in its ACL"),
    ):
        rig_on(broker).__enter__()


def test_writing_is_permission_enough_and_a_forbidden_status_is_logged(with_acl, rig_on, caplog):
    with with_acl("topic read a", "topic write u", "topic write v") as broker, rig_on(broker) as rig:
        assert rig.health()[0]["up"]

    assert "drops what we publish on status." in caplog.text


def test_an_acl_that_changes_is_noticed_on_reconnecting(with_acl, rig_on, caplog):
    def restart_with(*rules):
        broker.stop()
        with_acl(*rules)
        broker.start()

    with with_acl("topic readwrite #") as broker, rig_on(broker) as rig:
        restart_with("topic readwrite u", "topic readwrite status")
        until(lambda: "publish on v." in caplog.text and rig.health()[0]["up"])  # so that u can be made safe

        restart_with("topic readwrite status")
        until(lambda: "publish on u, v." in rig.health()[0]["fault"])
        assert not rig.health()[0]["up"]


def test_the_link_has_the_client_id_and_no_other_connection_takes_it(with_acl, rig_on, tmp_path, caplog):
    rules = "topic read #", "pattern write %c/#", "topic write shred-edge/owner/#"
    with with_acl(*rules) as broker, Peer(broker, "tank/u") as peer:
        with pytest.raises(InputError, match="drops what we publish on tank/u"):
            rig_on(broker, ["tank/u"], status="").__enter__()

        link = {"client_id": "tank", "status": "tank/status"}
        with rig_on(broker, ["tank/u"], **link) as rig, rig_on(broker, drives=False, **link):
            publisher = Publisher(load_rig(tmp_path / "rig.toml").links["daq"], "telemetry")
            assert publisher.connect()
            rig.send({"u": [3]})

            assert peer.next_payload() == b"3"
            assert not caplog.records
            publisher.close()
