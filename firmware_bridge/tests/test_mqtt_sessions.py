"""What outlives an MQTT connection, against a real Mosquitto: set points, last wills and ownership."""

import contextlib

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from shred_bridge.rig import Rig
from shred_common.errors import InputError
from testkit.factories.rigs import make_rig
from testkit.infrastructure.devices import TIMEOUT_S, Peer, until
from testkit.infrastructure.mosquitto import Mosquitto

OWNER = "shred-edge/owner/u"


@pytest.fixture
def broker():
    with Mosquitto() as broker:
        yield broker


@pytest.fixture
def rig_on(tmp_path):
    def build(broker, actuator=None, **link):
        sensors = {"a": {"topic": "a"}, "goal": {"topic": "goal", "hold": True}}
        link = {"broker": broker.url, "status": "status", **link}
        rigfile = make_rig(tmp_path, link, sensors, {"u": {"topic": "u", **(actuator or {})}})
        return Rig(rigfile, list(sensors), {"u": 1}, 0.02)

    return build


def is_up(rig):
    return rig.health()[0]["up"]


def disconnect(rig, broker):
    """End the connection of a rig whose client id is "rig". It will reconnect."""
    other = Client(CallbackAPIVersion.VERSION2, "rig")
    other.connect("127.0.0.1", broker.port)
    until(lambda: not is_up(rig), step=lambda: rig.idle(0.001))
    other.disconnect()


def goal_after(rig, peer):
    """The set point, once all that the broker had for the rig has arrived."""
    until(lambda: is_up(rig), step=lambda: rig.idle(0.005))
    rig.latest()
    peer.publish("a", 1)
    assert rig.wait(TIMEOUT_S)
    return rig.latest()[1]


@pytest.mark.parametrize("retained_later", [[], [0.5]])
def test_a_retained_set_point_does_not_replace_a_newer_one(broker, rig_on, retained_later):
    with Peer(broker) as peer:
        peer.publish("goal", 0.9, retain=True)
        with rig_on(broker, client_id="rig") as rig:
            assert goal_after(rig, peer) == 0.9
            for value in retained_later:
                peer.publish("goal", value, retain=True)
            peer.publish("goal", -0.9)
            assert goal_after(rig, peer) == -0.9

            disconnect(rig, broker)

            assert goal_after(rig, peer) == -0.9


def test_a_set_point_retained_during_an_outage_counts_though_it_was_used_before(broker, rig_on, caplog):
    with Peer(broker) as peer, rig_on(broker, client_id="rig") as rig:
        for value in 0.5, 0.7:
            peer.publish("goal", value, retain=True)
        assert goal_after(rig, peer) == 0.7
        rig.announce("live")  # which makes the link do its housekeeping now
        goal_after(rig, peer)

        with rig._manager.lock:  # so that it cannot subscribe again yet
            disconnect(rig, broker)
            peer.publish("goal", 0.5, retain=True)

        assert goal_after(rig, peer) == 0.5
        assert "goal: is now 0.5, which was retained while the link was down" in caplog.text


@pytest.mark.parametrize("second", [{}, {"status": "elsewhere"}, {"status": ""}])
def test_a_second_controller_is_refused_and_the_first_is_not_disturbed(broker, rig_on, second):
    with Peer(broker, "status", "elsewhere", "u") as peer, rig_on(broker) as first:
        assert peer.next_payload() == b"waiting"

        with pytest.raises(InputError, match=r"another controller, '\d+@.*, is driving these actuators"):
            rig_on(broker, **second).__enter__()

        assert not first.faults()
        first.send({"u": [1]})
        assert peer.next_payload() == b"1"


def test_a_second_controller_with_the_same_client_id_is_refused_too(broker, rig_on):
    with rig_on(broker, client_id="rig") as first:
        with pytest.raises(InputError, match="another controller"):
            rig_on(broker, client_id="rig").__enter__()

        until(lambda: is_up(first))


def test_controllers_whose_templates_tell_them_apart_share_a_topic(broker, rig_on):
    fan, pump = ({"template": f"{name} {{value}}"} for name in ("fan", "pump"))
    with rig_on(broker, fan) as first, rig_on(broker, pump) as second:
        assert is_up(first)
        assert is_up(second)


def test_a_successor_takes_over_at_once_after_a_clean_exit(broker, rig_on):
    with Peer(broker, OWNER) as peer:
        for _ in range(2):
            with rig_on(broker) as rig:
                assert is_up(rig)

        assert [peer.next_payload()[:5] for _ in range(4)] == [b"claim", b"", b"claim", b""]


def test_a_dead_predecessor_is_replaced_and_its_last_will_does_not_stand(broker, rig_on):
    dead = Client(CallbackAPIVersion.VERSION2)
    dead.will_set("status", "offline", qos=1, retain=True)
    dead.connect("127.0.0.1", broker.port)
    with Peer(broker, "status") as peer:
        peer.publish(OWNER, "claim dead", retain=True)
        with rig_on(broker) as rig:
            assert peer.next_payload() == b"waiting"
            rig.announce("live")
            assert peer.next_payload() == b"live"

            dead.socket().close()

            assert [peer.next_payload(), peer.next_payload()] == [b"offline", b"live"]


def test_a_controller_that_was_replaced_while_it_stood_still_gives_way(broker, rig_on):
    with Peer(broker, "u") as peer, rig_on(broker) as old, contextlib.ExitStack() as stack:
        with old._manager.lock:  # so that it reads nothing
            new = stack.enter_context(rig_on(broker))
            until(lambda: is_up(new))
        until(lambda: old.faults() == {"u": "lost"})

        old.send({"u": [1]})
        new.send({"u": [2]})

        assert peer.next_payload() == b"2"


def test_a_broker_that_hangs_up_on_a_forbidden_claim_is_still_used(tmp_path, rig_on, monkeypatch, caplog):
    monkeypatch.setattr("shred_bridge.links.manager.RETRY_S", 0.01)
    monkeypatch.setattr("shred_bridge.links.mqtt.acl.denied_topics", lambda *_: None)  # it cannot be asked
    (tmp_path / "acl").write_text("topic read #\ntopic write u\ntopic write status\n")
    with Mosquitto(f"acl_file {tmp_path / 'acl'}") as broker, rig_on(broker) as rig:
        until(lambda: is_up(rig) and "a second controller would go unnoticed" in caplog.text)
