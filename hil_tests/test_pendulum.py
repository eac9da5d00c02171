"""Real input: recordings of a rotary inverted pendulum at 500 Hz, of which the last two stay unseen."""

import numpy as np
import pytest

import shred_edge
from testkit.infrastructure.devices import Peer, SerialDevice
from testkit.infrastructure.mosquitto import Mosquitto
from testkit.processes import Running

SENSORS, CONTROL = ["target_theta", "target_alpha", "theta", "alpha"], "control_output"


@pytest.fixture(scope="module")
def bundle(pendulum, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pendulum")
    shred_edge.train(pendulum[:-2], folder / "run", sensors=SENSORS, controls=[CONTROL])
    shred_edge.export(folder / "run", folder / "pendulum.shred")
    return folder / "pendulum.shred"


def test_the_error_on_unseen_episodes_is_small(cli, bundle, pendulum):
    assert cli.json("evaluate", bundle, *pendulum[-2:])["errors"][CONTROL]["relative_l2"] <= 0.001


def test_sensor_validation_rejects_next_to_nothing_and_adds_no_error(cli, bundle, pendulum, tmp_path):
    engine = ["--engine", "litert"]  # the same for both, since the error is no more than an engine's rounding
    for path in pendulum[-2:]:
        result = cli.json("replay", bundle, path, "--out", tmp_path / "commands.csv", *engine)
        logged, replayed = (
            np.genfromtxt(p, delimiter=",", names=True)[CONTROL] for p in (path, tmp_path / "commands.csv")
        )
        offline_error = cli.json("evaluate", bundle, path, *engine)["errors"][CONTROL]["relative_l2"]

        assert result["rejected"] < 0.001 * result["readings"]
        assert np.linalg.norm(replayed - logged) / np.linalg.norm(logged) <= 1.001 * offline_error


def test_an_episode_streamed_over_serial_gives_replays_commands_over_mqtt(cli, bundle, pendulum, tmp_path):
    cli("replay", bundle, pendulum[-1], "--out", tmp_path / "commands.csv")
    replayed = np.genfromtxt(tmp_path / "commands.csv", delimiter=",", names=True)[CONTROL]
    logged = np.genfromtxt(pendulum[-1], delimiter=",", names=True)[SENSORS].tolist()
    rig, streamed = tmp_path / "rig.toml", []

    with Mosquitto() as broker, SerialDevice(tmp_path / "port") as device, Peer(broker, "motor") as motor:
        sensors = "".join(f'{name} = {{ link = "daq" }}\n' for name in SENSORS)
        rig.write_text(
            f'[links.daq]\nport = "{device.path}"\nbaud = 2000000\n[links.lab]\nbroker = "{broker.url}"\n'
            f'[sensors]\n{sensors}[actuators]\n{CONTROL} = {{ link = "lab", topic = "motor" }}\n'
        )
        with Running("run", bundle, "--rig", rig, "--lockstep") as runtime:
            runtime.await_log("Running")
            for start in range(0, len(logged), 100):
                rows = logged[start : start + 100]
                device.write("".join(",".join(map(repr, row)) + "\n" for row in rows).encode())
                streamed += [float(motor.next_payload()) for _ in rows]

    assert len(streamed) == 10_000
    np.testing.assert_array_equal(np.float32(streamed), np.float32(replayed))
