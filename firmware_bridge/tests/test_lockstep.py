"""In lockstep every line or message counts exactly once, in order, and no command is dropped."""

import threading

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from shred_bridge.config.loader import load_rig
from shred_bridge.rig import Rig
from shred_common.errors import InputError, ShredError
from testkit.factories.rigs import make_rig
from testkit.infrastructure.devices import TIMEOUT_S, Peer, SerialDevice
from testkit.infrastructure.mosquitto import Mosquitto, free_port

AB = {"a": {}, "b": {}}


def steps(rig, count):
    for _ in range(count):
        assert rig.wait(TIMEOUT_S)
        yield rig.latest()


def test_a_streamed_episode_comes_out_whole_at_a_subscriber(tmp_path):
    episode = np.random.default_rng(0).normal(size=(10_000, 2)).astype(np.float32)
    text = "".join(f"{a!r},{b!r}\n" for a, b in episode.tolist()).encode()
    with SerialDevice(tmp_path / "port") as device, Mosquitto() as broker, Peer(broker, "u") as peer:
        (tmp_path / "rig.toml").write_text(f"""
            links.daq.port = "{device.path}"
            links.lab.broker = "{broker.url}"
            sensors = {{ a.link = "daq", b.link = "daq" }}
            actuators.u = {{ link = "lab", topic = "u" }}
        """)
        with Rig(load_rig(tmp_path / "rig.toml"), ["b", "a"], {"u": 1}, 0.002, lockstep=True) as rig:
            threading.Thread(target=device.write, args=[text]).start()
            for reading in steps(rig, len(episode)):
                rig.send({"u": reading[:1]})
            assert not rig.wait(0)
        received = [float(peer.next_payload()) for _ in episode]

    assert_array_equal(np.float32(received), episode[:, 1])


def test_commands_wait_for_a_serial_device_that_is_slow_to_read(tmp_path):
    with SerialDevice(tmp_path / "port") as device:
        rigfile = make_rig(tmp_path, {"port": device.path}, AB, {"u": {}, "v": {}})
        with Rig(rigfile, ["a", "b"], {"v": 2, "u": 1}, 0.01, lockstep=True) as rig:
            for step in range(10_000):
                rig.send({"v": np.array([0.5, -1]), "u": np.array([step])})
            lines = [device.read_until() for _ in range(10_000)]

    assert lines == [b"%d,0.5,-1" % step for step in range(10_000)]


def test_a_line_that_leaves_a_sensor_out_does_not_shift_later_steps(tmp_path):
    with SerialDevice(tmp_path / "port") as device:
        rigfile = make_rig(tmp_path, {"port": device.path}, AB)
        with Rig(rigfile, ["a", "b"], {}, 0.01, lockstep=True) as rig:
            device.write(b"a:1,b:nan\na:2\na:3,b:30\n>b:40\n>a:4\n,\n")

            assert_array_equal(list(steps(rig, 5)), [[1, nan], [2, nan], [3, 30], [4, 40], [nan, nan]])


def test_topics_may_run_ahead_of_each_other_and_a_set_point_applies_from_its_step(tmp_path):
    sensors = {"a": {"topic": "a"}, "b": {"topic": "b"}, "goal": {"topic": "goal", "hold": True}}
    messages = [("a", "1"), ("a", ""), ("a", "3"), ("b", "10"), ("goal", "7"), ("b", "20"), ("b", "unknown")]
    with Mosquitto() as broker, Peer(broker) as peer:
        peer.publish("goal", "5", retain=True)
        rigfile = make_rig(tmp_path, {"broker": broker.url}, sensors)
        with Rig(rigfile, list(sensors), {}, 0.01, lockstep=True) as rig:
            for message in messages:
                peer.publish(*message)

            assert_array_equal(list(steps(rig, 3)), [[1, 10, 5], [nan, 20, 7], [3, nan, 7]])


def test_a_sender_too_far_ahead_fails_the_run_and_skips_no_step(tmp_path, monkeypatch):
    monkeypatch.setattr("shred_bridge.readings.buffer.MAX_STEPS", 3)
    with SerialDevice(tmp_path / "port") as device:
        device.write(b"1,2\n" * 5)
        with Rig(make_rig(tmp_path, {"port": device.path}, AB), ["a", "b"], {}, 0.01, lockstep=True) as rig:
            assert rig.wait(TIMEOUT_S)
            with pytest.raises(ShredError, match="3 steps ahead"):
                rig.latest()


def test_an_absent_port_is_refused(tmp_path):
    rigfile = make_rig(tmp_path, {"port": tmp_path / "gone"}, AB)

    with pytest.raises(InputError, match=r'rig.toml: link "daq": there is no port .*gone. Plug'):
        Rig(rigfile, ["a"], {}, 0.01, lockstep=True).__enter__()


def test_an_absent_broker_is_refused(tmp_path):
    rigfile = make_rig(tmp_path, {"broker": f"mqtt://127.0.0.1:{free_port()}"}, {"a": {"topic": "a"}})

    with pytest.raises(InputError, match=r'rig.toml: link "daq": no broker answers at mqtt://127.*Start it'):
        Rig(rigfile, ["a"], {}, 0.01, lockstep=True).__enter__()
