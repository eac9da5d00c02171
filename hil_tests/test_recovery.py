"""The runtime, as its own process, while its links vanish and return."""

import subprocess
import time

import numpy as np

from testkit import requirements
from testkit.factories.rigs import write_rig
from testkit.infrastructure.devices import Peer, SerialDevice, repeating, until
from testkit.infrastructure.mosquitto import Mosquitto
from testkit.processes import Controlling

OUTAGE_S = 1.5
ON_A_TOPIC = {"a": {"topic": "sensors"}, "b": {"topic": "sensors"}}
MOTOR = {"motor": {"topic": "motor"}}


def await_live(peer, feed):
    """Feed the sensors until the status topic says `live`."""
    peer.forget()
    with repeating(feed, 0.005):
        until(lambda: peer.next_payload() == b"live")


def assert_ticked_through_the_outage(rows):
    times = np.array([float(row["time"]) for row in rows])
    assert sum(row["a"] == "" for row in rows) > 10
    assert np.diff(times).max() < OUTAGE_S / 2


def test_live_within_two_seconds_of_a_replug(tmp_path, record_property):
    with SerialDevice(tmp_path / "port") as device, Mosquitto() as broker, Peer(broker, "status") as peer:
        (tmp_path / "rig.toml").write_text(f"""
            links.daq.port = "{device.path}"
            links.lab = {{ broker = "{broker.url}", status = "status" }}
            sensors = {{ a.link = "daq", b.link = "daq" }}
            actuators.motor = {{ link = "lab", topic = "motor" }}
        """)
        with Controlling(tmp_path / "rig.toml") as run:
            await_live(peer, lambda: device.write(b"1,2\n"))
            device.unplug()
            run.await_log("there is no port")
            time.sleep(OUTAGE_S)

            device.plug()
            returned_s = time.monotonic()
            await_live(peer, lambda: device.write(b"3,4\n"))
            delay_s = time.monotonic() - returned_s
            rows = run.rows()

    record_property("delay_s", delay_s)
    assert delay_s < 2
    assert {row["a"] for row in rows} == {"", "1.0", "3.0"}
    assert_ticked_through_the_outage(rows)


def test_live_within_two_seconds_of_a_broker_restart(tmp_path, record_property):
    with Mosquitto() as broker:
        rig = write_rig(tmp_path, {"broker": broker.url, "status": "status"}, ON_A_TOPIC, MOTOR)
        with Controlling(rig) as run:
            with Peer(broker, "status") as peer:
                await_live(peer, lambda: peer.publish("sensors", "1,2"))
            broker.stop()
            run.await_log("no broker answers")
            time.sleep(OUTAGE_S)

            broker.start()
            returned_s = time.monotonic()
            with Peer(broker, "status") as peer:
                await_live(peer, lambda: peer.publish("sensors", "3,4"))
                delay_s = time.monotonic() - returned_s
            rows = run.rows()

    record_property("delay_s", delay_s)
    assert delay_s < 2
    assert_ticked_through_the_outage(rows)


def test_the_last_will_says_offline_when_the_runtime_is_killed(tmp_path):
    with Mosquitto() as broker, Peer(broker, "status") as peer:
        rig = write_rig(tmp_path, {"broker": broker.url, "status": "status"}, ON_A_TOPIC, MOTOR)
        with Controlling(rig) as run:
            assert peer.next_payload() == b"waiting"
            run.process.kill()

            assert peer.next_payload() == b"offline"
        with Peer(broker, "status") as latecomer:
            assert latecomer.next_payload() == b"offline"


def test_the_password_is_in_no_log_record_or_process_list(tmp_path):
    (tmp_path / "secret").write_text("hunter2\n")
    with Mosquitto(users={"rig": "hunter2"}, anonymous=True) as broker:
        link = {"broker": broker.url, "status": "status", "username": "rig", "password_file": "secret"}
        with Controlling(write_rig(tmp_path, link, ON_A_TOPIC, MOTOR)) as run:
            with Peer(broker, "status") as peer:
                await_live(peer, lambda: peer.publish("sensors", "1,2"))
            broker.stop()
            run.await_log("no broker answers")
            listed = subprocess.check_output(
                [requirements.tool("ps", "procps"), "-wwo", "args=", str(run.process.pid)]
            )
            shown = listed.decode() + run.interrupt(status=1) + run.log + run.record.read_text()

    assert "rig.toml" in listed.decode()
    assert "hunter2" not in shown
