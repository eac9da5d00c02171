"""What lab devices send, through a real `shred-edge run`: exactly the right values reach each sensor."""

import json
from pathlib import Path

import pytest

from testkit.factories.rigs import write_rig
from testkit.infrastructure.devices import Peer, SerialDevice
from testkit.infrastructure.mosquitto import Mosquitto
from testkit.processes import Controlling

ROUNDS = 8


def cases(name):
    """Parametrise a test with the device outputs stored in this file of the bridge's tests."""
    found = json.loads((Path(__file__).parents[1] / "firmware_bridge/tests/cases" / name).read_text())
    return pytest.mark.parametrize("case", found, ids=[case["name"] for case in found])


def values_seen(rows):
    return {name: sorted({float(row[name]) for row in rows if row[name]}) for name in "ab"}


@cases("serial.json")
def test_serial(tmp_path, case):
    with SerialDevice(tmp_path / "port") as device:
        sensors = case.get("sensors", {"a": {}, "b": {}})
        link = {"port": device.path, **case.get("link", {})}
        with Controlling(write_rig(tmp_path, link, sensors, {"motor": {}})) as run:
            device.write(case.get("once", "").encode("latin-1"))
            for chunk in case["repeat"] * (ROUNDS // len(case["repeat"]) + 2):
                device.write(chunk.encode("latin-1"))
                device.read()
                device.read_until()  # a tick, so that no chunk can hide behind the next
            rows = run.rows()

    assert values_seen(rows) == case["accepted"]


@cases("mqtt.json")
def test_mqtt(tmp_path, case):
    with Mosquitto() as broker, Peer(broker, "motor") as peer:
        for topic, payload in case.get("retained", []):
            peer.publish(topic, payload, retain=True)
        rig = write_rig(tmp_path, {"broker": broker.url}, case["sensors"], {"motor": {"topic": "motor"}})
        with Controlling(rig) as run:
            for topic, payload in case["repeat"] * (ROUNDS // len(case["repeat"]) + 2):
                peer.publish(topic, payload)
                peer.forget()
                peer.next_payload()
            rows = run.rows()

    assert values_seen(rows) == case["accepted"]
