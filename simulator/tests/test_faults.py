"""Each fault does what its specification says."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from shred_common.errors import InputError
from shred_sim.faults import Injector, parse_fault

SPREADS = {"a": 1.0, "b": 100.0}
READINGS = np.arange(8000.0).reshape(-1, 2)


def inject(*specs):
    injector = Injector([parse_fault(spec, SPREADS) for spec in specs], 0.1, np.random.default_rng(0))
    steps, values = map(np.array, zip(*map(injector, READINGS), strict=True))
    assert_array_equal(values[0], READINGS[0])
    return steps, values


def lost_steps(spec):
    return np.flatnonzero(np.isnan(inject(spec)[1]).all(axis=1)).tolist()


def test_drop_loses_each_sensor_by_itself():
    lost = np.isnan(inject("drop=0.3")[1])

    assert lost.mean(axis=0) == pytest.approx([0.3, 0.3], abs=0.03)
    assert lost.all(axis=1).mean() == pytest.approx(0.09, abs=0.02)


def test_outage_and_gap_lose_whole_steps():
    assert lost_steps("outage=3.0") == list(range(30, 4000))
    assert lost_steps("outage=0") == list(range(1, 4000))
    assert lost_steps("gap=1.0") == list(range(10, 4000, 10))


def test_a_delayed_reading_says_which_step_it_is_from():
    steps, values = inject("delay=2")

    assert lost_steps("delay=2") == [1, 2]
    assert_array_equal(values[3:], READINGS[1:-2])
    assert_array_equal(steps[3:], np.arange(1, 3998))


def test_noise_and_spikes_scale_with_each_sensors_spread():
    noise, spikes = (inject(spec)[1] - READINGS for spec in ("noise=0.02", "spike=0.05"))

    assert noise.std(axis=0) == pytest.approx([0.02, 2], rel=0.05)
    assert [set(column) for column in spikes.T] == [{-10, 0, 10}, {-1000, 0, 1000}]
    assert (spikes != 0).mean(axis=0) == pytest.approx([0.05, 0.05], abs=0.015)


def test_a_stuck_sensor_repeats_its_first_reading():
    assert_array_equal(inject("stuck=b")[1], np.column_stack([READINGS[:, 0], np.ones(4000)]))


def test_faults_apply_in_order():
    steps, values = inject("gap=1.0", "delay=1")

    assert steps[np.isnan(values[:, 0])][:3].tolist() == [1, 10, 20]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("dorp=0.5", 'Did you mean "drop"'),
        ("drop=2", "a probability"),
        ("spike", "a probability"),
        ("delay=1.5", "whole steps"),
        ("delay=-1", "whole steps"),
        ("delay=inf", "whole steps"),
        ("noise=nan", "a share"),
        ("gap=0", "an interval"),
        ("stuck=B", 'Did you mean "b"'),
    ],
)
def test_a_wrong_specification_is_refused(spec, message):
    with pytest.raises(InputError, match=f"--fault {spec}: .*{message}"):
        parse_fault(spec, SPREADS)
