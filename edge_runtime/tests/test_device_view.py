"""The promises of the safety page as a device sees them, under faults of every kind in any order."""

import itertools
import math
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from shred_bridge.channels import Actuator, Sensor
from shred_bridge.config.model import RigFile, Safety
from shred_bridge.links.mqtt.settings import BrokerSettings
from shred_bridge.links.serial.settings import SerialSettings
from shred_bridge.rig import Rig
from shred_runtime.control.supervisor import CONTROL_MODES, Supervisor
from shred_runtime.realtime.loop import Loop
from testkit.factories.supervisors import NAMES, PERIOD_S, OnTick, make_supervisor
from testkit.infrastructure.simulated_wires import BrokerDevice, FrameDevice, TextDevice, Wires

# The policy's commands are near 0, so the motor is always on a ramp, and any step that is left out shows.
MIN, MAX, SAFE, SLEW = -2.0, 9.0, 8.0, 0.5
BOOT_S = 0.3
SENSING = {
    "text": (SerialSettings("daq", "daq", boot_s=0), partial(TextDevice, SAFE)),
    "mqtt": (BrokerSettings("daq", "daq", 1883), partial(BrokerDevice, SAFE)),
}
DRIVING = {
    "text": (SerialSettings("drive", "drive", boot_s=0), partial(TextDevice, SAFE)),
    "booting": (SerialSettings("drive", "drive", boot_s=BOOT_S), partial(TextDevice, SAFE, BOOT_S)),
    "frames": (SerialSettings("drive", "drive", format="frames", boot_s=0), partial(FrameDevice, SAFE)),
    "mqtt": (BrokerSettings("drive", "drive", 1883, status="status"), partial(BrokerDevice, SAFE)),
}
DURATIONS_S = st.sampled_from([0.02, 0.15, 0.3, 1.2])
PAUSES_S = st.sampled_from([0.0, 0.013, 0.12, 0.4])


class Run:
    """The real loop, supervisor and links, between a device that reads out the time and one with a motor."""

    def __init__(self, patch, sensing, driving, safety):
        (daq, make_daq), (drive, make_drive) = SENSING[sensing], DRIVING[driving]
        self.daq, self.motor = make_daq(), make_drive()
        self.wires = Wires(patch, daq=self.daq, drive=self.motor)
        sensors = {name: Sensor(name, "daq", "readings", screen=False) for name in NAMES[:2]}
        sensors["s2"] = Sensor("s2", "daq", "goal", hold=True, screen=False)
        motor = Actuator("motor", "drive", "motor", "motor", min=MIN, max=MAX, slew=SLEW, safe=SAFE)
        self.rigfile = RigFile(Path("rig"), {"daq": daq, "drive": drive}, sensors, {"motor": motor}, safety)
        self.supervisor = Supervisor(make_supervisor().runner, self.rigfile)
        self.rig = Rig(self.rigfile, NAMES, {"motor": 1}, PERIOD_S)
        self.ticks, self.freezes, self.suspensions = [], [], []
        note = OnTick(lambda tick: self.ticks.append((self.rig.taken_s, tick)))
        self.loop = Loop(self.rig, self.supervisor, [note], self.wires.clock)
        self.silent_until_s, self.goals = 0.0, itertools.count(1)
        for name, owner in ("await_arrival", self.rig), ("act", self.supervisor):
            patch.setattr(owner, name, partial(self._then_freeze, name, getattr(owner, name)))
        patch.setattr("shred_runtime.realtime.loop.suspend_process", self._suspended)
        self.daq.publish("goal", '{"s2": 0}', retain=True)
        self._report()

    def set_goal(self, retain):
        self.daq.publish("goal", f'{{"s2": {next(self.goals)}}}', retain)

    def _report(self):
        now_s = self.wires.now_s
        if now_s >= self.silent_until_s:
            self.daq.publish("readings", f'{{"s0": {now_s}, "s1": 0}}')
        if isinstance(self.daq, TextDevice):
            self.set_goal(retain=False)
        self.wires.at(now_s + 0.99 * PERIOD_S, self._report)

    def _then_freeze(self, where, method, *arguments):
        result = method(*arguments)
        if self.freezes and self.freezes[0][0] == where:
            self.wires.freeze(self.freezes.pop(0)[1])
        return result

    def _suspended(self):
        self.wires.freeze(PERIOD_S)
        self.suspensions.append((self.wires.now_s, self.motor.output))
        self.wires.freeze(0.3)


class Faults(RuleBasedStateMachine):
    """The rules write a script of faults, which may overlap. The run lives through it, and is stopped."""

    @initialize(
        sensing=st.sampled_from(list(SENSING)),
        driving=st.sampled_from(list(DRIVING)),
        resume=st.sampled_from(["auto", "auto", "manual"]),
        budget=st.sampled_from([4, 40]),
        pause_s=st.sampled_from([0.6, 0.1]),
    )
    def start(self, sensing, driving, resume, budget, pause_s):
        self.patch = pytest.MonkeyPatch()
        self.run, self.now_s = Run(self.patch, sensing, driving, Safety(budget, resume)), pause_s
        self.outages, self.stalls, self.restarts, self.resumes = [], [], [], []

    @rule(link=st.sampled_from(["drive", "daq"]), duration_s=DURATIONS_S | st.just(6.0), pause_s=PAUSES_S)
    def unplug(self, link, duration_s, pause_s):
        end, back_s = self.run.wires.ends[link], self.now_s + duration_s
        self.run.wires.at(back_s, lambda: setattr(end, "plugged", True))
        if link == "drive":
            self.outages.append((self.now_s, back_s))
        self._then(lambda: (setattr(end, "plugged", False), end.hang_up()), pause_s)

    @rule(pause_s=PAUSES_S)
    def restart_the_motor(self, pause_s):
        self.restarts.append(self.now_s)
        self._then(self.run.motor.restart, pause_s)

    @rule(duration_s=DURATIONS_S, pause_s=PAUSES_S)
    def stall_the_motor(self, duration_s, pause_s):
        motor, end_s = self.run.motor, self.now_s + duration_s
        self.stalls.append((self.now_s, end_s))
        self._then(lambda: setattr(motor, "stalled_until_s", max(motor.stalled_until_s, end_s)), pause_s)

    @rule(duration_s=DURATIONS_S, pause_s=PAUSES_S)
    def silence_the_sensors(self, duration_s, pause_s):
        self._then(partial(setattr, self.run, "silent_until_s", self.now_s + duration_s), pause_s)

    @rule(after=st.sampled_from(["await_arrival", "act"]), duration_s=DURATIONS_S, pause_s=PAUSES_S)
    def freeze_the_process(self, after, duration_s, pause_s):
        self._then(lambda: self.run.freezes.append((after, duration_s)), duration_s + pause_s)

    @rule(pause_s=PAUSES_S)
    def press_ctrl_z(self, pause_s):
        self._then(self.run.loop.suspend, 0.4 + pause_s)

    @rule(retain=st.booleans(), pause_s=PAUSES_S)
    def change_the_set_point(self, retain, pause_s):
        self._then(partial(self.run.set_goal, retain), pause_s)

    @rule(pause_s=PAUSES_S)
    def ask_to_resume(self, pause_s):
        self._then(self.run.loop.resume, pause_s)

    def _then(self, action, pause_s):
        self.run.wires.at(self.now_s, action)
        self.now_s += pause_s

    def teardown(self):
        if not hasattr(self, "run"):
            return
        run = self.run
        run.wires.at(self.now_s, run.loop.stop)
        try:
            with run.rig:
                run.loop.run()
            run.wires.freeze(PERIOD_S)
        finally:
            run.wires.close()
            self.patch.undo()
        self._check_limits()
        self._check_freshness()
        self._check_modes()
        self._check_stops()
        self._check_replay()

    def _check_limits(self):
        for time_s, before, command in self.run.motor.received:
            assert MIN <= command <= MAX
            assert command == SAFE or abs(command - before) <= SLEW * PERIOD_S + 1e-6, f"slew at {time_s}"

    def _check_freshness(self):
        run, goal = self.run, -math.inf
        for time_s, tick in run.ticks:
            taken_s, _, new_goal = tick.input.reading
            assert not time_s - taken_s > 0.1 + 2 * PERIOD_S, f"an old reading at {time_s}"
            assert not new_goal < goal, f"an old set point at {time_s}"
            goal = max(goal, new_goal)
        decided_s = {}
        for time_s, tick in run.ticks:
            decided_s.setdefault(tick.commands["motor"][0], []).append(time_s)
        for time_s, _, command in run.motor.received:
            if command != SAFE and not _within(self.stalls, time_s - 2, time_s):
                age_s = min(time_s - each for each in decided_s[np.float32(command)] if each <= time_s)
                assert age_s <= (run.rigfile.safety.budget + 3) * PERIOD_S, f"an old command at {time_s}"

    def _check_modes(self):
        run, blind, latched = self.run, 0, False
        for (before_s, before), (time_s, tick) in itertools.pairwise(run.ticks):
            in_control = tick.mode in CONTROL_MODES
            blind = blind + 1 if math.isnan(tick.input.reading[0]) else 0
            unplugged = any(before_s < start_s <= time_s - PERIOD_S / 2 for start_s, _ in self.outages)
            stalled = any(start_s + 1.1 < before_s and time_s < end_s for start_s, end_s in self.stalls)
            latched = (latched and not tick.input.resume) or (unplugged and before.mode in CONTROL_MODES)
            assert not (in_control and (unplugged or stalled)), f"in control of nothing at {time_s}"
            assert not (in_control and blind > run.rigfile.safety.budget)
            assert not (in_control and latched and not run.supervisor.auto_resume), f"resumed at {time_s}"
            assert in_control or tick.commands["motor"] == SAFE

    def _check_stops(self):
        run, troubles = self.run, [*self.outages, *self.stalls, *((at_s, at_s) for at_s in self.restarts)]
        for time_s, output in run.suspensions:
            assert output == SAFE or _within(troubles, time_s - 2, time_s), f"left on at {time_s}"
        assert run.motor.output == SAFE or run.rig.undelivered == ["motor"], "left on without a word"
        last_tick_s = max([self.now_s, *(time_s for time_s, _ in run.ticks)])
        assert not run.rig.undelivered or _within(troubles, last_tick_s + 2, math.inf), "gave up too soon"
        assert run.wires.now_s - last_tick_s < 8

    def _check_replay(self):
        again = Supervisor(make_supervisor().runner, self.run.rigfile)
        for _, tick in self.run.ticks:
            replayed = again.step(tick.input)
            assert (replayed.mode, replayed.commands["motor"]) == (tick.mode, tick.commands["motor"])


def _within(spans, start_s, end_s):
    return any(first_s <= end_s and start_s <= last_s for first_s, last_s in spans)


TestFaults = Faults.TestCase
# Shrinking would take minutes, and a script is short enough to read as it is.
TestFaults.settings = settings(max_examples=40, stateful_step_count=12, phases=[Phase.generate])


def test_a_command_that_waited_while_the_firmware_timed_out_is_not_sent():
    script = Faults()
    script.start("text", "frames", "auto", budget=40, pause_s=0.2)
    script.stall_the_motor(0.3, pause_s=0.03)
    script.freeze_the_process("await_arrival", 0.3, pause_s=0.1)

    script.teardown()

    assert "lost" in [tick.input.faults.get("motor") for _, tick in script.run.ticks[10:]]


@pytest.mark.parametrize("driving", DRIVING)
@pytest.mark.parametrize("sensing", SENSING)
def test_control_comes_back_after_every_kind_of_fault(sensing, driving):
    """Without this, a loop that stayed safe for ever would keep every promise above."""
    script = Faults()
    script.start(sensing, driving, "auto", budget=4, pause_s=0.4)
    script.change_the_set_point(retain=False, pause_s=0.02)
    script.unplug("daq", 0.02, pause_s=0.0)
    script.unplug("drive", 0.02, pause_s=0.45)
    script.freeze_the_process("act", 0.3, pause_s=0.1)
    script.press_ctrl_z(pause_s=0.15)

    script.teardown()

    commands = [command for _, _, command in script.run.motor.received]
    assert sum(before == SAFE != after for before, after in itertools.pairwise(commands)) == 4
    assert commands[-1] == SAFE
