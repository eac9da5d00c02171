"""The example sketches, built with avr-gcc and running in simavr, at the far end of a real runtime."""

import subprocess

import pytest

from testkit.infrastructure.avr import LIBRARY, Uno, build_emulator, build_sketches
from testkit.processes import Controlling

RIG = LIBRARY.parents[2] / "examples/rigs/arduino-frames.toml"
TIMEOUT_MS = 200


@pytest.fixture(scope="module")
def sketches(tmp_path_factory):
    return build_sketches(tmp_path_factory.mktemp("sketches"))


@pytest.fixture
def arduino_rig(tmp_path, sketches):
    """The runtime between a board that reads 1.25 V and 4 V, and one that drives a motor."""
    emulator, rig = build_emulator(tmp_path), tmp_path / "rig.toml"
    rig.write_text(RIG.read_text().replace("/dev/", f"{tmp_path}/"))
    with (
        Uno(emulator, sketches["Sensor"], tmp_path / "ttyACM0", millivolts=(1250, 4000)),
        Uno(emulator, sketches["Actuator"], tmp_path / "ttyACM1") as motor,
        Controlling(rig) as run,
    ):
        yield run, motor


def test_voltages_reach_the_policy_and_its_commands_reach_the_motor(arduino_rig):
    run, motor = arduino_rig
    duty, _ = motor.await_duty(lambda duty: duty != 0)
    rows = run.rows()
    _, silence_ms = motor.await_duty(lambda duty: duty == 0)

    readings = [(float(row["a"]), float(row["b"])) for row in rows if row["a"]]
    assert readings
    assert all(reading == pytest.approx((1.25, 4.0), abs=0.01) for reading in readings)
    assert duty in {round(255 * float(row["motor"])) for row in rows}
    assert silence_ms < TIMEOUT_MS / 2, "the runtime's own safe value should stop it, before the timeout"


def test_the_motor_stops_by_itself_when_the_runtime_is_killed(arduino_rig, record_property):
    run, motor = arduino_rig
    motor.await_duty(lambda duty: duty != 0)
    run.process.kill()
    _, silence_ms = motor.await_duty(lambda duty: duty == 0)

    record_property("silence_ms", silence_ms)
    # Timed from when the last command began to arrive: 1.2 ms on the wire, and 2 ms to see the pin change.
    assert TIMEOUT_MS - 2 < silence_ms < TIMEOUT_MS + 10


@pytest.mark.parametrize("name", ["Sensor", "Actuator"])
def test_a_sketch_uses_no_heap_and_leaves_most_of_an_uno_free(sketches, name):
    symbols = subprocess.check_output(["avr-nm", sketches[name]], text=True).split()
    text, data, bss = map(int, subprocess.check_output(["avr-size", sketches[name]]).split()[6:9])

    assert "main" in symbols  # the builder inlines the library, so its own names are gone
    assert "malloc" not in symbols
    assert text + data < 32_256 / 4
    assert data + bss < 2048 / 4
