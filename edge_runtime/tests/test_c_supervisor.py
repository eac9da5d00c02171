"""The C supervisor decides as the Python one does, tick for tick: on Linux, and as `codegen` writes it."""

import math
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from shred_bridge.channels import Actuator, Sensor
from shred_bridge.config.model import RigFile, Safety, Trip
from shred_bridge.drop_counter import DropCounter
from shred_bridge.readings.buffer import LatestValueBuffer
from shred_bridge.readings.timestamps import AgedReading
from shred_common.errors import InputError
from shred_common.metrics import relative_l2
from shred_export.c.controller import GeneratedController
from shred_export.c.footprint import Footprint
from shred_runtime.bundle.archive import Bundle, pack
from shred_runtime.bundle.manifest import SensorThresholds
from shred_runtime.control.c.compiled import CompiledSupervisor
from shred_runtime.control.scattered_loss import LossMonitor
from shred_runtime.control.supervisor import NOT_A_NUMBER, Supervisor, TickInput
from shred_runtime.inference.engines import open_engine
from shred_runtime.inference.policy_runner import PolicyRunner
from shred_runtime.records.reader import read_replay_input
from testkit import requirements
from testkit.factories.models import bundle_of, random_stateful_model
from testkit.factories.stateful import heater_bundle
from testkit.factories.supervisors import calibrated_bundle, healthy
from testkit.infrastructure.compilers import CompiledPolicy

SAMPLES = Path(__file__).parents[2] / "app/tests/formats"
STEPS = 400


@pytest.fixture(scope="module", params=["window", "integrators", "stateful network"])
def bundle(request):
    """Each with correlated residuals, and with thresholds that the random readings cross now and then."""
    requirements.tool("gcc", "gcc")
    found = {
        "window": calibrated_bundle,
        "integrators": lambda: Bundle.load(heater_bundle()),
        "stateful network": lambda: bundle_of(random_stateful_model(3, 5, (6, 6), 2, reads_shortfall=True)),
    }[request.param]()
    scale = np.array(found.manifest.scaling["scale"])
    calibration = replace(
        calibrated_bundle().manifest.calibration,
        sensors=[SensorThresholds(each, 2 * each, 2, 0.01 * each, 10) for each in scale],
        covariance=(np.outer(scale, scale) * (0.6 + 0.4 * np.eye(len(scale)))).tolist(),
    )
    return replace(found, manifest=replace(found.manifest, calibration=calibration))


def random_rig(bundle, rng):
    manifest, sensors, actuators = bundle.manifest, {}, {}
    middle, scale = (
        dict(zip(manifest.sensors, manifest.scaling[key], strict=True)) for key in ("offset", "scale")
    )
    for name in manifest.sensors:
        valid = middle[name] - 5 * scale[name], middle[name] + 5 * scale[name]
        kinds = [
            {},
            {},
            {},
            {"hold": True},
            {"screen": False},
            {"budget": 2},
            {"budget": math.inf},
            {"valid": valid},
        ]
        sensors[name] = Sensor(name, "daq", **rng.choice(kinds))
    for output in manifest.controls:
        span = 50.0 if manifest.sensors[0] == "T1" else 0.3
        limits = {"min": -0.1 * span, "max": span, "slew": 0.1 * span / manifest.period_s, "safe": 0.1}
        limits = {key: value for key, value in limits.items() if rng.random() < 0.7}
        if output.size > 1:
            actuators["sum"] = Actuator("sum", "daq", output.name, index=(1, 0), weights=(0.5, 2.0), **limits)
        actuators[output.name] = Actuator(output.name, "daq", output.name, **limits)
    first, second = manifest.sensors[:2]
    trips = [
        Trip(first, above=middle[first] + 2.5 * scale[first], below=middle[first] - 9 * scale[first]),
        Trip(
            second, setpoint=first, beyond=abs(middle[second] - middle[first]), for_s=12 * manifest.period_s
        ),
    ]
    trips = [trip if rng.random() < 0.4 else Trip(first, above=1e9) for trip in trips]
    safety = Safety(
        rng.choice([None, None, 6, 40]), rng.choice(["auto", "auto", "manual"]), trips=tuple(trips)
    )
    return RigFile(Path("rig.toml"), {}, sensors, actuators, safety)


def random_readings(bundle, rng):
    """Smooth readings, with spells of each fault in some sensors or in all. They are exact in float32."""
    count, scaling = len(bundle.manifest.sensors), bundle.manifest.scaling
    rows = 0.5 * np.sin(0.1 * np.arange(STEPS)[:, None] + rng.uniform(0, 6, count))
    for fault in [3, 3, *rng.permutation(6)]:
        start, length = rng.integers(STEPS), rng.choice([2, 15, 40] if fault > 2 else [5, 60, 150])
        sensors = slice(None) if rng.random() < 0.4 else slice(index := rng.integers(count), index + 1)
        spell = rows[start : start + length, sensors]
        if fault < 2:
            spell[rng.random(spell.shape if fault else len(spell)) < rng.choice([0.3, 0.6, 0.8])] = np.nan
        elif fault == 2:
            spell[np.arange(len(spell)) % rng.integers(2, 6) > 0] = np.nan
        elif fault == 3:
            spell[:] = spell[0]
        elif fault == 4:
            spell[:5] += rng.choice([3, -3, 8])
        else:
            spell[:15] = rng.choice([np.nan, np.nan, np.inf, 1e30])
    return (rows * scaling["scale"] + scaling["offset"]).astype(np.float32).astype(np.float64)


def random_inputs(bundle, actuators, rng):
    """Add what only an operating system and links can: jitter, stalls, late readings and lost actuators."""
    readings, time_s, sensors = random_readings(bundle, rng), 0.0, len(bundle.manifest.sensors)
    for step, reading in enumerate(readings.tolist()):
        time_s += bundle.manifest.period_s * rng.choice(
            [1, 0.7, 2.1, 4, 80], p=[0.9, 0.07, 0.02, 0.007, 0.003]
        )
        late = [
            AgedReading(age, sensor, float(readings[max(step - 40, 0), sensor]))
            for age, sensor in rng.integers([1, 0], [17, sensors], (rng.choice([0, 0, 0, 3]), 2)).tolist()
        ]
        fault = rng.choice(["", "behind", "lost"], p=[0.95, 0.04, 0.01])
        faults = {rng.choice(actuators): fault} if fault else {}
        yield TickInput(round(time_s, 6), reading, late, rng.random() < 0.1, faults)


def runner(bundle, engine="numpy"):
    return PolicyRunner(bundle, open_engine(bundle, engine, "float32"))


def assert_same_commands(found, wanted):
    assert_allclose(np.hstack(found), np.hstack(wanted), rtol=1e-3, atol=2e-3)


def test_on_linux_every_tick_is_the_python_supervisors(bundle):
    seen = Counter()
    for seed in range(15):
        rng = np.random.default_rng(seed)
        rig = random_rig(bundle, rng)
        rig = replace(rig, sensors={name: replace(each, stamp="t") for name, each in rig.sensors.items()})
        python, c = Supervisor(runner(bundle), rig), CompiledSupervisor(runner(bundle), rig)
        numbers = []
        for step, inputs in enumerate(random_inputs(bundle, list(rig.actuators), rng)):
            if rng.random() < 0.004:
                for each in python, c:
                    each.enter_safe("asked", latch=step % 2 == 0)
                    each.safe_commands()
            c.warm_cache()
            ticks = wanted, _ = python.step(inputs), c.step(inputs)

            words = [(tick.mode, tick.verdicts, tick.reason, list(tick.unheard)) for tick in ticks]
            assert words[1] == words[0], (seed, step)
            assert (c.latched, c.budget.loss.lossy) == (python.latched, python.budget.loss.lossy), (
                seed,
                step,
            )
            numbers.append([np.hstack([*tick.commands.values(), tick.used, tick.forecast]) for tick in ticks])
            seen.update([wanted.mode, *wanted.verdicts, wanted.reason[:7]])
        assert_same_commands(*zip(*numbers, strict=True))

    reasons = {"a trip:", "no good", "most re", "the loo", "contact", "asked"}
    assert seen.keys() >= {"waiting", "live", "partial", "blind", "safe", "spike", "stuck", *reasons}


def test_scattered_loss_is_found_and_forgiven_at_the_same_ticks():
    """Sensors at their own rates, which lose readings alone or together, and few of them or most."""
    requirements.tool("gcc", "gcc")
    changes = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        c, python = CompiledSupervisor(runner(calibrated_bundle())), LossMonitor([0, 1, 2])
        intervals = rng.choice([1, 1, 1, 2, 3, 5], rng.choice([1, 3]))
        for step in range(600):
            if step % 150 == 0:
                share, lines = rng.choice([0, 0.5, 0.65, 0.75, 0.9]), rng.choice([1, 3])
            is_lost = (rng.random(lines) < share) | (step % intervals > 0)
            reading = np.where(is_lost, np.nan, healthy(1, step)[0]).tolist()
            late = [AgedReading(int(rng.integers(1, 17)), step % 3, 0.1)] if rng.random() < 0.02 else []
            before, tick = python.lossy, c.step(TickInput(0.01 * step, reading, late))
            python.observe(reading, late)
            python.judge(in_safe=tick.mode == "safe")

            assert c.budget.loss.lossy == python.lossy, (seed, step)
            changes += python.lossy != before

    assert changes > 100


def generated(bundle, rig, folder):
    controller = GeneratedController(bundle, rig, "float32")
    folder.mkdir()
    for name, text in controller.files().items():
        (folder / name).write_text(text)
    size = Footprint.of(controller.program).ram
    return CompiledPolicy(folder, {"name": "policy", "ram_bytes": size, "commands": controller.commands})


def test_generated_c_gives_the_python_supervisors_modes_and_commands(bundle, tmp_path):
    seen, commands = Counter(), []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        rig = random_rig(bundle, rng)
        c = generated(bundle, rig, tmp_path / str(seed))
        for _ in range(4):
            c.call("reset")
            python = Supervisor(runner(bundle), rig)
            buffer = LatestValueBuffer(list(rig.sensors.values()), {"daq": DropCounter("daq")}, 1.0)
            for step, reading in enumerate(random_readings(bundle, rng).tolist()):
                buffer.put(dict(zip(rig.sensors, reading, strict=True)))
                if resume := rng.random() < 0.1:
                    c.call("resume")
                tick = python.step(
                    TickInput(step * bundle.manifest.period_s, buffer.take().reading, (), resume)
                )
                mode, command = c.step(reading)

                rejected = tick.verdicts.count("spike") + tick.verdicts.count("stuck")
                assert (mode, c.call("rejected")) == (tick.mode, rejected), (seed, step)
                commands.append((command, np.hstack(list(tick.commands.values()))))
                seen.update([mode, *tick.verdicts, tick.reason[:7]])

    # The bundle's own measure: in float32, rounding can decide whether an integrator is held at a limit.
    found, wanted = map(np.hstack, zip(*commands, strict=True))
    assert relative_l2(wanted, found) < bundle.manifest.variants["float32"].tolerance
    assert seen.keys() >= {
        "waiting",
        "live",
        "partial",
        "blind",
        "safe",
        "spike",
        "stuck",
        "a trip:",
        "no good",
    }


@pytest.mark.parametrize("version", ["1", "2"])
def test_generated_c_repeats_a_stored_record(version, tmp_path):
    bundle = Bundle.load(SAMPLES / version / "policy.shred")
    logged = read_replay_input(SAMPLES / version / "record.mcap", bundle.manifest)
    c, steps = generated(bundle, logged.rigfile, tmp_path / "c"), list(logged.steps)

    found = [c.step(inputs.reading)[1] for _, inputs, _ in steps]

    assert len(steps) > 30
    assert_same_commands(found, [np.hstack(list(recorded.values())) for *_, recorded in steps])


def test_rounding_never_takes_generated_c_past_the_slew_limit(tmp_path):
    bundle, slew = calibrated_bundle(), 0.1
    sensors = {name: Sensor(name, "daq") for name in bundle.manifest.sensors}
    actuators = {"jets": Actuator("jets", "daq", "jets", slew=slew, safe=1000.1)}
    c = generated(bundle, RigFile(Path("rig.toml"), {}, sensors, actuators), tmp_path / "c")

    commands = np.array([c.step(reading)[1] for reading in healthy(50)], np.float64)

    changes = np.abs(np.diff(commands, axis=0)) / bundle.manifest.period_s
    assert 0.9 * slew < changes.min() <= changes.max() <= slew


@pytest.mark.parametrize("late", [AgedReading(1, 3, 0.0), AgedReading(-1, 0, 0.0)])
def test_an_impossible_late_reading_never_reaches_c(late):
    with pytest.raises(InputError, match="record is damaged"):
        CompiledSupervisor(runner(calibrated_bundle())).step(TickInput(0.0, [0.1, 0.2, 0.3], [late]))


def test_a_policy_that_overflows_goes_safe():
    bundle = calibrated_bundle()
    huge = pack(
        "weights", {"control.weight": 3e37 * np.ones_like(bundle.arrays("weights")["control.weight"])}
    )
    supervisor = CompiledSupervisor(runner(replace(bundle, members={**bundle.members, **huge})))

    tick = supervisor.step(TickInput(0.0, [0.1, 0.2, 0.3]))

    assert (tick.mode, tick.reason) == ("safe", NOT_A_NUMBER)
    assert not np.hstack(list(tick.commands.values())).any()
