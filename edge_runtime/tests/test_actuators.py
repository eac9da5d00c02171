"""What reaches an actuator: the right part of the field, within its limits, and never a NaN."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from shred_bridge.config.loader import load_rig
from shred_common.errors import InputError
from shred_runtime.bundle.archive import Bundle, pack
from shred_runtime.bundle.manifest import Manifest, Output
from shred_runtime.control.actuators import Actuators
from testkit.factories.rigs import write_rig

BASIS = np.random.default_rng(0).normal(size=(3, 8)).astype(np.float32)
OUTPUTS = [Output("jets", "control", 2, 2, False), Output("field", "control", 8, 3, True)]
OUTPUTS += [Output("state", "estimate", 1, 1, False)]
MANIFEST = Manifest(["theta", "alpha"], OUTPUTS, period_s=0.1, window=4, scaling={}, padding=[], limits={})
BUNDLE = Bundle(Path("policy.shred"), MANIFEST, pack("bases", {"1": BASIS}))
COEFFICIENTS = np.float32([5, -7, 0.5, 2, -1])
FIELD = COEFFICIENTS[2:] @ BASIS


@pytest.fixture(scope="module")
def wire(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rig")

    def wire(sensors=("alpha", "theta"), **actuators):
        path = write_rig(folder, {"port": "loop://"}, {name: {} for name in sensors}, actuators)
        return Actuators(BUNDLE, load_rig(path))

    return wire


def test_without_a_rig_file_every_control_goes_out_whole():
    actuators = Actuators(BUNDLE, None)

    assert actuators.widths == {"jets": 2, "field": 8}
    assert_allclose(actuators.command(COEFFICIENTS)["field"], FIELD)
    assert_array_equal(actuators.command(COEFFICIENTS)["jets"], [5, -7])
    assert_array_equal(actuators.safe()["field"], np.zeros(8))


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        ({"output": "field", "index": 6}, FIELD[[6]]),
        ({"output": "field", "index": [7, 0]}, FIELD[[7, 0]]),
        ({"output": "field", "index": [1, 2], "weights": [0.5, -2]}, [0.5 * FIELD[1] - 2 * FIELD[2]]),
        ({"output": "field", "weights": [0.125] * 8}, [FIELD.mean()]),
        ({"output": "field", "encoding": "coefficients"}, [0.5, 2, -1]),
        ({"output": "jets", "index": 1}, [-7]),
        ({"output": "jets", "weights": [1, -1]}, [12]),
    ],
)
def test_an_actuator_takes_points_or_a_weighted_sum(wire, choice, expected):
    actuators = wire(left=choice)

    assert actuators.widths == {"left": len(expected)}
    assert_allclose(actuators.command(COEFFICIENTS)["left"], expected, atol=1e-6)


def test_slew_is_per_second_and_starts_again_from_the_safe_value(wire):
    actuators = wire(jets={"min": -6, "max": 4, "slew": 20, "safe": 1})

    assert [list(actuators.command(COEFFICIENTS)["jets"]) for _ in range(4)] == [
        [3, -1],
        [4, -3],
        [4, -5],
        [4, -6],
    ]
    assert list(actuators.safe()["jets"]) == [1, 1]
    assert list(actuators.command(COEFFICIENTS)["jets"]) == [3, -1]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_one_bad_coefficient_gives_no_command_to_any_actuator(wire, bad):
    actuators = wire(jets={"max": 9, "safe": 1}, field={})

    assert actuators.command(np.float32([5, -7, bad, 0, 0])) is None
    commands = actuators.safe()
    assert list(commands["jets"]) == [1, 1]
    assert not commands["field"].any()


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.lists(st.floats(width=32), min_size=5, max_size=5), max_size=12))
def test_the_limits_hold_exactly_whatever_the_policy_says(wire, steps):
    actuators = wire(field={"min": -0.3, "max": 0.1, "slew": 0.7})
    last = np.zeros(8)
    for coefficients in steps:
        commands = actuators.command(np.float32(coefficients)) or actuators.safe()
        values = commands["field"].astype(float)

        assert ((values >= -0.3) & (values <= 0.1)).all()
        assert (abs(values - last) <= 0.7 * 0.1).all() or not values.any()
        last = values


@pytest.mark.parametrize(
    ("rig", "message"),
    [
        (
            {"sensors": ["thetta", "alpha"]},
            'sensor "thetta" is not an input of policy.shred. Did you mean "theta"?',
        ),
        ({"sensors": ["theta"]}, 'has no sensor "alpha", which policy.shred needs'),
        ({"jet": {}}, 'actuator "jet" is not a control output of policy.shred. Did you mean "jets"?'),
        ({"u": {"output": "state"}}, 'actuator "u": "state" is not a control output'),
        ({"field": {"index": 8}}, 'actuator "field" has index 8, and "field" has 8 values'),
        ({"field": {"weights": [1, 2]}}, 'actuator "field" has 2 weights, and "field" has 8 values'),
    ],
)
def test_a_rig_file_that_does_not_fit_the_bundle_is_refused(wire, rig, message):
    with pytest.raises(InputError, match=re.escape(f"rig.toml: {message}")):
        wire(**rig)


def test_a_control_with_no_actuator_is_pointed_out(wire, caplog):
    wire(jets={})

    assert 'no actuator takes "field"' in caplog.text
