"""A run keeps its MQTT topics, and its telemetry keeps the shape of the stored sample."""

import json
import socket
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import pytest

from testkit.infrastructure.browser import Monitoring, chromium, visiting
from testkit.infrastructure.devices import Peer, until
from testkit.infrastructure.mosquitto import Mosquitto
from testkit.processes import Running
from testkit.surface import assert_kept, is_extending, key_types

SAMPLES = Path(__file__).parents[1] / "formats/1"
TELEMETRY = {"about": SAMPLES / "telemetry-about.jsonl", "ticks": SAMPLES / "telemetry-ticks.jsonl"}


class Listener:
    """Every message that a `Peer` has received, by topic, with this machine's name written HOSTNAME."""

    def __init__(self, peer):
        self._peer, self._heard = peer, defaultdict(list)

    def heard(self):
        while not self._peer.messages.empty():
            message = self._peer.messages.get()
            self._heard[message.topic.replace(f"/{socket.gethostname()}/", "/HOSTNAME/")].append(message)
        return self._heard

    def payloads(self, topic):
        return [message.payload.decode() for message in self.heard().get(topic, []) if message.payload]

    def expect(self, topic, condition):
        """Wait until the topic's payloads meet the condition."""
        try:
            until(lambda: condition(self.payloads(topic)))
        except AssertionError:
            pytest.fail(f"`run` did not publish as promised on {topic}. It used: {sorted(self.heard())}")


@pytest.fixture(scope="module")
def published(made, tmp_path_factory):
    """What `run` publishes and prints as it passes through every mode, with the default topics."""
    rig, base = tmp_path_factory.mktemp("rig") / "rig.toml", "shred-edge/HOSTNAME"
    readings = [[0.5, -0.5], [0.25, -0.25], [0.125, -0.125], [0.06, None], *[[None, None]] * 4]

    def await_telemetry(mode):
        topic = f"{base}/telemetry/ticks"
        listener.expect(topic, lambda payloads: mode in [json.loads(each).get("mode") for each in payloads])

    with Mosquitto() as broker, Peer(broker, "#", qos=1) as peer:
        listener = Listener(peer)
        rig.write_text(f"""
            links.lab.broker = "{broker.url}"
            sensors.pitch = {{ link = "lab", topic = "tray/angles", field = "v[0]", screen = false }}
            sensors.roll = {{ link = "lab", topic = "tray/angles", field = "v[1]", screen = false }}
            actuators.jacks = {{ link = "lab", topic = "tray/jacks", output = "control" }}
            estimates.height = {{ link = "lab", topic = "tray/height" }}
            safety.budget = 2
        """)
        with Running("run", made.bundle, "--rig", rig, "--lockstep", "--json") as job:
            listener.expect(f"{base}/status", bool)
            await_telemetry("waiting")
            for count, reading in enumerate(readings, start=len(listener.payloads("tray/jacks")) + 1):
                peer.publish("tray/angles", json.dumps({"v": reading}))
                listener.expect("tray/jacks", lambda payloads, count=count: len(payloads) >= count)
            await_telemetry("safe")
            with Peer(broker, "#") as late:
                late.publish("end", "end")  # it arrives after all the retained messages
                (latecomer := Listener(late)).expect("end", bool)
            printed = json.loads(job.interrupt())
        listener.expect(f"{base}/status", lambda payloads: "offline" in payloads)
    retained = {topic for topic, messages in latecomer.heard().items() if messages[0].retain}
    return SimpleNamespace(listener=listener, retained=retained, printed=printed, base=base)


def test_run_keeps_its_keys(published, check_printed):
    check_printed("run", published.printed)


def test_run_publishes_on_the_same_topics(published, snapshot):
    listener, status = published.listener, f"{published.base}/status"
    topics = {
        topic: {"qos": messages[0].qos, "retained": topic in published.retained}
        for topic, messages in listener.heard().items()
        if topic not in ("tray/angles", "end")  # the test's own
    }
    topics[status]["payloads"] = sorted(set(listener.payloads(status)))
    topics[status]["qos of offline"] = listener.heard()[status][-1].qos
    for topic in topics.keys() & {"tray/jacks", "tray/height"}:
        topics[topic]["json"] = key_types(*({"payload": json.loads(p)} for p in listener.payloads(topic)))

    snapshot("topics").check(topics)


@pytest.mark.parametrize("kind", TELEMETRY)
def test_telemetry_keeps_the_keys_and_types_of_the_stored_sample(kind, published, snapshot, pytestconfig):
    payloads = published.listener.payloads(f"{published.base}/telemetry/{kind}")
    if is_extending(pytestconfig) and not TELEMETRY[kind].exists():
        TELEMETRY[kind].write_text("".join(f"{payload}\n" for payload in payloads), encoding="utf-8")
    sample = [json.loads(line) for line in TELEMETRY[kind].read_text(encoding="utf-8").splitlines()]
    messages = [json.loads(payload) for payload in payloads]

    assert_kept(key_types(*sample), key_types(*messages), TELEMETRY[kind].name)
    assert {message["format"] for message in messages} == {sample[0]["format"]}
    snapshot("telemetry_keys").check_subject(kind, key_types(*messages))  # with those added since the sample


def test_the_monitor_shows_the_stored_telemetry():
    (about,), ticks = (path.read_text(encoding="utf-8").splitlines() for path in TELEMETRY.values())

    with Mosquitto() as broker, Peer(broker) as rig, Monitoring(broker.url) as monitor, chromium() as browser:
        rig.publish("shred-edge/rig/telemetry/about", about, retain=True)
        for message in ticks:
            rig.publish("shred-edge/rig/telemetry/ticks", message)
        with visiting(browser, monitor.url) as page:
            for text in "pitch", "roll", "jacks", "height", json.loads(ticks[-1])["reason"]:
                page.get_by_text(text).first.wait_for()
