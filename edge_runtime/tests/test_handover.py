"""Shadow, handing over and back, fallback and trips, tick by tick, with the heater's clone as the policy."""

import math
from itertools import groupby, pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shred_bridge.config.model import Trip
from shred_common.errors import InputError
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.supervisor import CONTROL_MODES, TickInput
from shred_runtime.observers.disagreement import DisagreementMeter
from shred_runtime.records.csv import CsvWriter
from shred_runtime.records.mcap import McapWriter
from shred_runtime.records.reader import read_replay_input
from shred_runtime.records.replay import supervisor_for
from testkit.factories.stateful import heater_bundle
from testkit.factories.supervisors import make_supervisor, observe

PERIOD_S, SLEW = 5.0, 4.0
HOT = Trip("T1", above=60)


class Bench:
    """Feeds a supervisor one tick at a time. T1 is 2 °C below its set point unless a test says otherwise."""

    def __init__(self, shadow=False, incumbent=None, slew=math.inf, shared=True, **safety):
        self.supervisor = make_supervisor(
            Bundle.load(heater_bundle()),
            {"min": 0, "max": 100, "slew": slew},
            {"budget": 2, **safety},
            dict.fromkeys(["Q1", "Q2"], incumbent or {}) if shared else None,
            shadow,
            T1={"budget": 2, "screen": False},
            T2={"screen": False},
            SP1={"hold": True},
            SP2={"hold": True},
        )
        self.ticks = []

    def run(self, steps, incumbent=30.0, t1=40.0, request="", **more):
        for step in range(steps):
            asked = "" if step else request
            inputs = TickInput(
                len(self.ticks) * PERIOD_S,
                [t1, 35.0, 42.0, 35.0],
                resume=asked == "resume",
                incumbent={} if incumbent is None else {"Q1": incumbent, "Q2": incumbent},
                request="" if asked == "resume" else asked,
                **more,
            )
            self.ticks.append(self.supervisor.step(inputs))
        return self.ticks[-steps:]


def q1(ticks, whose="commands"):
    return np.array([getattr(tick, whose)["Q1"].item() for tick in ticks])


def modes(ticks):
    return [mode for mode, _ in groupby("policy" if t.mode in CONTROL_MODES else t.mode for t in ticks)]


def test_shadow_passes_the_incumbents_commands_on_within_the_limits():
    bench = Bench(shadow=True)

    ticks = bench.run(1, 30) + bench.run(1, 250) + bench.run(5, 12.5, t1=math.nan)

    assert modes(ticks) == ["shadow"]
    assert q1(ticks).tolist() == [30, 100, *[12.5] * 5]
    assert ticks[0].policy
    assert not ticks[-1].policy


def test_shadow_writes_nothing_before_the_incumbent_is_due_and_never_turns_to_the_policy():
    ticks = Bench(shadow=True, fallback="incumbent").run(30, None)

    assert [bool(tick.commands) for tick in ticks[:6]] == [False] * 4 + [True] * 2
    assert not q1(ticks[4:]).any()
    assert (ticks[-1].mode, ticks[-1].reason) == ("safe", "the incumbent is silent")


@pytest.mark.parametrize("wiring", [{"incumbent": {"direct": True}}, {"shared": False}])
def test_an_actuator_that_the_incumbent_drives_itself_is_never_ours(wiring):
    bench = Bench(shadow=True, **wiring)

    ticks = bench.run(3) + bench.run(10, None, request="handover")

    assert modes(ticks) == ["shadow"]
    assert "do not pass through this run" in ticks[3].refusal
    assert bench.supervisor.written == []
    assert bench.supervisor.safe_commands() == {}


def test_a_run_that_would_fight_the_incumbent_is_refused():
    with pytest.raises(InputError, match="two controllers would drive it at once"):
        Bench(incumbent={"direct": True})


def test_the_policy_does_not_wind_up_in_shadow_and_its_disagreement_still_shows():
    bench, alone = Bench(shadow=True), Bench(shared=False)
    meter = DisagreementMeter(bench.supervisor)

    observe(meter, ticks := bench.run(400))

    assert q1(alone.run(400))[-1] == 100
    # With external reset, a PI settles at what is applied plus its proportional part: 8 %/°C × 2 °C.
    assert q1(ticks, "policy")[-1] == pytest.approx(30 + 16, abs=3)
    assert meter.summary()["Q1"]["mean"] == pytest.approx(15, abs=3)
    assert meter.summary()["Q2"]["rms"] < 1


def test_the_summary_says_where_the_two_disagree():
    bench = Bench(shadow=True)
    meter = DisagreementMeter(bench.supervisor)

    observe(meter, bench.run(50, t1=42) + bench.run(20, t1=10))

    found = meter.summary()["Q1"]
    assert found["largest_at_s"] >= 50 * PERIOD_S
    assert (found["worst_region"]["sensor"], found["worst_region"]["low"]) == ("T1", None)


def test_handing_over_and_back_is_bumpless():
    bench = Bench(shadow=True)
    gap = q1(bench.run(200), "policy")[-1] - 30

    over, back = bench.run(20, request="handover"), bench.run(20, 5.0, request="handback")

    assert gap > 10
    assert modes(bench.ticks) == ["shadow", "policy", "shadow"]
    assert q1(over)[0] == pytest.approx(30)
    assert q1(over)[-1] == q1(over, "policy")[-1]
    assert q1(back)[0] == pytest.approx(q1(over)[-1])
    assert np.abs(np.diff(q1(bench.ticks))).max() <= 0.101 * (q1(over)[-1] - 5)
    assert q1(back)[-1] == 5


def test_a_spell_ends_by_itself():
    bench = Bench(shadow=True)

    ticks = bench.run(2) + bench.run(10, request="handover 20.0")

    assert [tick.mode for tick in ticks] == ["shadow"] * 2 + ["live"] * 4 + ["shadow"] * 6


def test_a_handover_that_cannot_be_obeyed_now_is_not_obeyed_later():
    bench = Bench(shadow=True, trips=(HOT,))

    blind, hot = bench.run(2, t1=math.nan, request="handover"), bench.run(2, t1=70, request="handover")
    bench.run(5)

    assert "waiting for T1" in blind[0].refusal
    assert "above 60" in hot[0].refusal
    assert modes(bench.ticks) == ["shadow"]


@pytest.mark.parametrize(("fallback", "command"), [("incumbent", 30), ("safe", 0)])
def test_a_dead_sensor_leads_to_the_fallback_that_the_rig_file_names(fallback, command):
    bench = Bench(fallback=fallback)

    last = (bench.run(20) + bench.run(4, t1=math.nan))[-1]

    assert last.commands["Q1"] == command
    assert "T1" in last.reason


def test_the_safe_value_follows_if_the_incumbent_is_silent_too_and_one_command_does_not_end_that():
    bench = Bench(fallback="incumbent")
    bench.run(20)
    bench.run(4, t1=math.nan)

    for _ in range(5):
        bench.run(6, None, t1=math.nan)
        bench.run(1, t1=math.nan)
    bench.run(10, t1=math.nan)

    assert modes(bench.ticks) == ["policy", "fallback", "safe", "fallback"]


def test_a_flaky_sensor_gets_the_rig_back_ever_more_rarely():
    bench = Bench(fallback="incumbent")

    for _ in range(30):
        bench.run(25)
        bench.run(4, t1=math.nan)
    flaky = modes(bench.ticks)
    bench.run(60)

    assert flaky == ["policy", "fallback"] * 2
    assert bench.ticks[-1].mode == "live"


def test_under_manual_resume_the_incumbent_keeps_the_rig():
    bench = Bench(fallback="incumbent", resume="manual")

    bench.run(5), bench.run(4, t1=math.nan), bench.run(100)

    assert modes(bench.ticks) == ["policy", "fallback"]
    assert bench.run(1, request="resume")[0].mode == "live"


@pytest.mark.parametrize(
    ("setup", "tripped"), [({"shared": False}, "safe"), ({}, "safe"), ({"fallback": "incumbent"}, "fallback")]
)
def test_a_trip_holds_until_an_operator_asks(setup, tripped):
    bench = Bench(trips=(HOT,), **setup)

    ticks = bench.run(3) + bench.run(1, t1=61) + bench.run(100)

    assert [tick.mode for tick in ticks] == ["live"] * 3 + [tripped] * 101
    assert ticks[-1].reason == "a trip: T1 read 61, which is above 60"
    assert bench.run(1, t1=61, request="resume")[0].mode == tripped
    assert bench.run(1, request="resume")[0].mode == "live"


def test_a_distance_from_the_set_point_trips_only_if_it_lasts():
    bench = Bench(shared=False, trips=(Trip("T1", setpoint="SP1", beyond=3, for_s=50),))

    brief = bench.run(10, t1=38) + bench.run(1) + bench.run(10, t1=46)

    assert modes(brief) == ["policy"]
    assert bench.run(1, t1=46)[0].mode == "safe"


def test_screening_hides_one_outlier_from_a_trip_and_no_more():
    supervisor = make_supervisor(safety={"trips": (Trip("s0", above=5),)})
    values = [0.1, 0.2, 90, 0.3, 0.2, 91, 92]

    ticks = [supervisor.step(TickInput(0.01 * k, [x, 0.01 * k, -0.01 * k])) for k, x in enumerate(values)]

    assert [tick.verdicts[0] for tick in ticks].count("spike") == 3
    assert [tick.mode == "safe" for tick in ticks] == [False] * 6 + [True]


def test_a_trip_does_not_interfere_with_the_incumbent_in_shadow():
    assert modes(Bench(shadow=True, trips=(HOT,)).run(5, t1=70)) == ["shadow"]


SPELLS = st.lists(
    st.fixed_dictionaries(
        {
            "steps": st.integers(1, 25),
            "incumbent": st.none() | st.floats(-500, 500),
            "t1": st.sampled_from([math.nan, 30.0, 40.0, 70.0]),
            "request": st.sampled_from(["", "", "handover", "handover 30.0", "handback", "resume"]),
        }
    ),
    min_size=2,
    max_size=8,
)


@settings(max_examples=40)
@given(SPELLS, st.booleans(), st.sampled_from(["safe", "incumbent"]), st.sampled_from(["csv", "mcap"]))
def test_any_run_keeps_its_limits_and_replays_exactly(tmp_path_factory, spells, shadow, fallback, suffix):
    bench = Bench(shadow, slew=SLEW, fallback=fallback, trips=(HOT,))
    bench.run(1, request="shadow" if shadow else "")
    for spell in spells:
        bench.run(**spell)
    path, supervisor = tmp_path_factory.mktemp("record") / f"run.{suffix}", bench.supervisor
    with path.open("wb") as file:
        writer = CsvWriter(file, supervisor) if suffix == "csv" else McapWriter(file, supervisor, 0)
        for step, tick in enumerate(bench.ticks):
            writer.add(step, tick)
        writer.finish()

    logged = read_replay_input(path, supervisor.manifest, supervisor.rigfile if suffix == "csv" else None)
    again = supervisor_for(supervisor.runner.bundle, logged, "float32", "litert")
    replayed = [again.step(step.input) for step in logged.steps]

    assert [tick.mode for tick in replayed] == [tick.mode for tick in bench.ticks]
    assert q1(replayed).tolist() == q1(bench.ticks).tolist()
    assert all(0 <= command <= 100 for command in q1(bench.ticks))
    for before, after in pairwise(bench.ticks):
        assert after.mode in ("safe", "waiting") or abs(q1([after]) - q1([before])) <= SLEW * PERIOD_S
    if shadow and not any(spell["request"].startswith("handover") for spell in spells):
        assert "policy" not in modes(bench.ticks)
