"""The rig file's keys for an incumbent controller, trips and requests."""

import pytest

from shred_bridge.config.loader import load_rig
from shred_bridge.config.model import Trip
from shred_common.errors import InputError

RIG = """
[links.lab]
broker = "mqtt://localhost"
[links.again]
broker = "mqtt://127.0.0.1"
[links.daq]
port = "/dev/null"
[sensors]
T1 = {{ link = "daq", valid = [0, 90] }}
SP1 = {{ link = "lab", topic = "sp", hold = true }}
[actuators]
Q1 = {{ {actuator} }}
[safety]
{safety}
"""
ON_BROKER = 'link = "lab", topic = "rig/q1", '
PASSED = ON_BROKER + 'incumbent = { link = "lab", topic = "pi/q1" }'
OVERHEARD = ON_BROKER + 'incumbent = { link = "again", topic = "rig/q1" }'
ECHOED = 'link = "daq", incumbent = { link = "daq", field = 2 }'
FALLS_BACK = 'fallback = "incumbent"'


@pytest.fixture
def load(tmp_path):
    def load(actuator=PASSED, safety=""):
        (tmp_path / "rig.toml").write_text(RIG.format(actuator=actuator, safety=safety))
        return load_rig(tmp_path / "rig.toml")

    return load


@pytest.mark.parametrize(
    ("actuator", "safety", "written"),
    [
        (PASSED, "", ["Q1"]),
        (OVERHEARD, "", []),
        (ECHOED, "", []),
        (ECHOED, FALLS_BACK, ["Q1"]),
        (ECHOED.replace("2", "2, direct = false"), "", ["Q1"]),
        (PASSED.replace(" }", ", direct = true }"), "", []),
        ('link = "daq"', "", []),
    ],
)
def test_shadow_writes_only_where_the_incumbents_commands_pass_through_us(load, actuator, safety, written):
    assert load(actuator, safety).written(shadow=True) == written


def test_trips_are_read_in_order(load):
    trips = (
        'trips = [{ sensor = "T1", above = 60 }, { sensor = "T1", setpoint = "SP1", beyond = 3, for_s = 9 }]'
    )

    assert load(safety=trips).safety.trips == (
        Trip("T1", above=60),
        Trip("T1", setpoint="SP1", beyond=3, for_s=9),
    )


@pytest.mark.parametrize(
    ("actuator", "safety", "message"),
    [
        ('link = "daq"', FALLS_BACK, "no actuator has an incumbent"),
        (OVERHEARD, FALLS_BACK, "drives the actuator itself"),
        (OVERHEARD.replace(" }", ", direct = false }"), "", "hear our own commands"),
        (PASSED.replace(" }", ", hold = true }"), "", '"hold" is not a setting'),
        (PASSED.replace(" }", ", timeout_s = 0 }"), "", "timeout_s must be above 0"),
        (PASSED + ', applied = { link = "lab", topic = "pi/q1" }', "", "have the same topic"),
        (PASSED, 'requests = { link = "lab", topic = "sp" }', "have the same topic"),
        (PASSED, 'requests = { link = "daq", topic = "ask" }', 'no link "daq" to a broker'),
        (PASSED, 'trips = { sensor = "T1", above = 60 }', "must be a list of tables"),
        (PASSED, 'trips = [{ sensor = "T2", above = 60 }]', 'trip 1: there is no sensor "T2"'),
        (PASSED, 'trips = [{ sensor = "T1" }]', "can never trip"),
        (PASSED, 'trips = [{ sensor = "T1", above = 90 }]', "counts as missing"),
        (PASSED, 'trips = [{ sensor = "T1", beyond = 3 }]', "give both setpoint"),
        (PASSED, 'trips = [{ sensor = "T1", above = 20, below = 30 }]', "below must be less"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(load, actuator, safety, message):
    with pytest.raises(InputError, match=message):
        load(actuator, safety)
