"""Instruments that are asked, in simulated time: a reply reaches its own sensor, or none."""

import heapq
import itertools
import math
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shred_bridge.channels import Actuator, Sensor, TextAddress
from shred_bridge.drop_counter import QuietDropCounter
from shred_bridge.links.base import LinkContext
from shred_bridge.links.polling.poller import Poller
from shred_bridge.links.serial.protocols import LineProtocol
from shred_bridge.links.serial.queries import QueryProtocol
from shred_bridge.links.serial.settings import SerialSettings
from shred_common.errors import InputError

PERIOD_S, RESPONSE_S, TIMEOUT_S = 0.1, 0.004, 1.0
TWO_QUERIES = {"a": {"query": "T1"}, "b": {"query": "T2"}}
BOTH = {"a": {21.5}, "b": {30.25}}


def heater_kit(line):
    """Answers as the TCLab does: every request gets bare numbers."""
    word, _, value = line.partition(" ")
    replies = {"T1": ["21.500"], "T2": ["30.250"], "SCAN": ["21.500", "30.250", "3.350", "0.000"]}
    return replies.get(word) or [f"{float(value):.3f}" if value else word]


def silent_on_commands(line):
    return [] if " " in line else heater_kit(line)


def context_for(sensors, deliver, commanded=True):
    channels = [
        Sensor(
            name, "daq", field=keys.get("field"), address=TextAddress((), keys.get("query"), keys.get("line"))
        )
        for name, keys in sensors.items()
    ]
    actuators = [Actuator("u", "daq", "u")] if commanded else []
    widths = {actuator.name: 1 for actuator in actuators}
    return LinkContext(channels, actuators, widths, PERIOD_S, False, True, deliver, QuietDropCounter("daq"))


class Bench:
    """A poller, a device that takes its requests in order, and a loop that sends a command for each reading.

    Attributes:
        stalls: By the number of a request, the seconds that the device takes over it. Infinity loses it.
    """

    def __init__(self, device=heater_kit, sensors=TWO_QUERIES, commanded=True, **link):
        self.now_s, self.stalls, self.received, self.deliveries = 0.0, {}, [], []
        self._device, self._free_s, self._replies, self._order = device, 0.0, [], itertools.count()
        self._context = context_for(
            sensors, lambda values: self.deliveries.append((self.now_s, values)), commanded
        )
        self.drops = self._context.drops.counts
        port = SerialSettings("daq", "port", **{"template": "Q1 {u:.2f}", **link})
        self.poller = Poller(QueryProtocol(port, self._context), self._context, TIMEOUT_S)
        self.poller.restart(0.0)

    def run(self, duration_s):
        """Return the set of values that each sensor got in that time."""
        end_s, first = self.now_s + duration_s, len(self.deliveries)
        for _ in range(100_000):
            due_s = min(self.poller.due_s, self._replies[0][0] if self._replies else math.inf)
            self.now_s = min(max(due_s, self.now_s), end_s)
            if self.now_s == end_s:
                break
            self._service()
        assert self.now_s == end_s, "the poller spins"
        found = defaultdict(set)
        for _, values in self.deliveries[first:]:
            for name, value in values.items():
                found[name].add(value)
        return found

    def says(self, line, at_s):
        heapq.heappush(self._replies, (at_s, next(self._order), f"{line}\r\n".encode()))

    def _service(self):
        has_reply, delivered = self._replies and self._replies[0][0] <= self.now_s, len(self.deliveries)
        self.poller.advance(heapq.heappop(self._replies)[2] if has_reply else b"", self.now_s)
        if len(self.deliveries) > delivered and self._context.actuators:
            self.poller.send({"u": np.float32([3.35])})
        for line in self.poller.next_bytes(self.now_s).decode().splitlines():
            response_s = self.stalls.get(len(self.received), RESPONSE_S)
            self.received.append((self.now_s, line))
            for reply in self._device(line) if response_s < math.inf else []:
                self._free_s, response_s = max(self._free_s, self.now_s) + response_s, 0.001
                self.says(reply, self._free_s)


@pytest.mark.parametrize(
    ("device", "sensors", "link"),
    [
        (heater_kit, TWO_QUERIES, {"ack": "{value}"}),
        (heater_kit, TWO_QUERIES, {"ack": True, "template": "Q1 {u}\nQ2 {u}"}),
        (heater_kit, TWO_QUERIES, {"template": "Q1 {u}\nQ2 {u}"}),
        (silent_on_commands, TWO_QUERIES, {}),
        (heater_kit, {"a": {"line": 1}, "b": {"line": 2}}, {"query": "SCAN", "reply_lines": 4}),
        (
            heater_kit,
            {"a": {"query": "SCAN", "line": 1}, "b": {}},
            {"query": "T2", "reply_lines": {"SCAN": 4}},
        ),
        (
            lambda line: [line, *silent_on_commands(line), "ok"][: 2 + (" " in line)],
            TWO_QUERIES,
            {"ack": "ok"},
        ),
        (lambda line: ["measuring", *heater_kit(line)], TWO_QUERIES, {"ack": "{value}"}),
        (
            lambda line: [f"V: {value}" for value in silent_on_commands(line)],
            {name: {**keys, "field": "V"} for name, keys in TWO_QUERIES.items()},
            {},
        ),
        (
            lambda line: ["a: 21.5", "b: 30.25"] if line == "READ" else ["ok"],
            {"a": {}, "b": {}},
            {"query": "READ"},
        ),
    ],
)
def test_each_sensor_gets_its_own_reply_once_a_period(device, sensors, link):
    bench = Bench(device, sensors, **link)

    assert bench.run(3) == BOTH
    steady = len(bench.deliveries)
    assert bench.run(2) == BOTH
    assert np.diff(
        [time_s for time_s, values in bench.deliveries[steady:] if "a" in values]
    ) == pytest.approx([PERIOD_S] * 19)
    assert sum(line.startswith("Q1") for time_s, line in bench.received if time_s > 3) >= 19


def test_the_answer_to_a_command_is_no_reading_though_the_rig_file_does_not_mention_it():
    bench = Bench(sensors={"a": {}}, query="T1")

    assert bench.run(3) == {"a": {21.5}}
    assert len(bench.deliveries) > 20


def test_a_command_that_is_never_answered_does_not_wait_for_a_slow_query():
    bench = Bench(silent_on_commands, {"a": {}}, query="T1")
    bench.run(3)
    bench.stalls = defaultdict(float, dict.fromkeys(range(1000), 0.9))
    bench.run(0.3)

    bench.poller.send({"u": np.float32([7])})

    assert bench.poller.next_bytes(bench.now_s) == b"Q1 7.00\n"
    assert bench.poller.fault is None


@settings(max_examples=50)
@given(
    st.dictionaries(st.integers(0, 30), st.floats(0.01, 4) | st.just(math.inf), min_size=1, max_size=3),
    st.sampled_from([None, True, "{value}"]),
)
def test_late_and_lost_replies_never_reach_another_sensor_and_readings_return(stalls, ack):
    bench = Bench(ack=ack)
    bench.stalls = stalls

    assert bench.run(25) == BOTH
    assert bench.run(1) == BOTH
    assert bench.deliveries[-1][0] > bench.now_s - 2 * PERIOD_S


@pytest.mark.parametrize("share", np.arange(0, 1, 0.02))
def test_a_number_that_nobody_asked_for_is_no_reading_whenever_it_comes(share):
    bench = Bench(ack="{value}")
    bench.says("99.0", 2 + share * PERIOD_S)

    assert bench.run(4) == BOTH
    assert bench.drops["unasked"] >= 1


def test_a_reply_with_more_lines_than_stated_gives_no_reading_and_names_the_setting():
    bench = Bench(sensors={"a": {"query": "SCAN"}, "b": {"query": "T2"}}, commanded=False)

    assert bench.run(3) == {}
    assert "reply_lines" in bench._context.drops.examples["unasked"]


def test_a_sensor_that_several_lines_of_a_reply_would_fit_gets_none_of_them():
    assert Bench(sensors={"a": {}}, commanded=False, query="SCAN", reply_lines=4).run(2) == {}


def test_a_query_that_is_never_answered_does_not_keep_the_others_from_being_read():
    bench = Bench(sensors={"b": {"query": "T9"}, "a": {"query": "T1"}}, commanded=False)

    assert bench.run(10) == {"a": {21.5}}
    assert len(bench.deliveries) > 60


def test_a_command_is_behind_until_acknowledged_is_repeated_and_is_lost_at_the_second_failure():
    bench = Bench(sensors={}, ack="{value}")
    assert bench.poller.fault == "lost", "until the device has taken a command"
    bench.stalls = {1: math.inf, 2: math.inf}
    faults = []

    for duration_s in 0.1, 1.1:
        bench.poller.send({"u": np.float32([7])})
        bench.run(duration_s)
        faults.append(bench.poller.fault)
    for _ in range(2):
        bench.run(1.2)
        faults.append(bench.poller.fault)

    assert faults == [None, "behind", "lost", None]
    assert [line for _, line in bench.received] == ["Q1 7.00"] * 4


@pytest.mark.parametrize(
    ("answer", "fault"), [("7", None), ("+7.0E+00", None), ("6.9", "lost"), ("Q1", "lost")]
)
def test_a_command_counts_only_if_the_device_repeats_its_value(answer, fault):
    bench = Bench(lambda line: [answer], sensors={}, ack="{value}")
    bench.poller.send({"u": np.float32([7.04])})
    bench.run(0.1)

    assert bench.poller.fault == fault


def test_a_device_that_sends_unasked_has_its_acknowledgements_kept_from_its_readings():
    context = context_for({"a": {}}, print)
    protocol = LineProtocol(SerialSettings("daq", "port", template="Q1 {u}", ack="{value}"), context)
    protocol.encode({"u": np.float32([3.35])})

    assert [protocol.read(line) for line in (b"21.5", b"3.350", b"21.6")] == [{"a": 21.5}, {}, {"a": 21.6}]
    with pytest.raises(InputError, match="cannot tell an acknowledgement from a reading"):
        LineProtocol(SerialSettings("daq", "port", ack=True), context)
