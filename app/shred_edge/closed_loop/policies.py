"""The controllers that can be scored in closed loop: a bundle as `run` would run it, and a naive baseline."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from shred_bridge.readings.timestamps import MAX_LATE_STEPS, AgedReading
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.plants.rig_under_test import RigUnderTest
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.supervisor import Supervisor, Tick, TickInput
from shred_runtime.controller import Controller
from shred_runtime.inference.engines import open_engine
from shred_runtime.inference.policy_runner import PolicyRunner
from shred_sim.faults import Fault, Sample, parse_fault
from shred_sim.plant import Vector
from shred_sim.rollout import Outcome


@dataclass(frozen=True)
class PolicyUnderTest:
    """A bundle to score, with the faults that its readings suffer. Call it with an episode, for its outcome.

    The engine and precision must not be "auto", or each worker could make a different choice.
    """

    bundle: Bundle
    engine: str
    precision: str
    faults: Sequence[Fault] = ()
    rig: RigUnderTest | None = None

    def runner(self) -> PolicyRunner:
        return PolicyRunner(self.bundle, open_engine(self.bundle, self.engine, self.precision))

    def controller(self) -> Controller:
        return Controller(self.runner())

    def new_function(self) -> Callable[[Vector], Vector]:
        """The policy from its start, under the supervisor, as a function of healthy readings."""
        policy = SupervisedPolicy(self.runner(), self.rig)
        return lambda reading: policy(Sample(len(policy.ticks), reading))

    def __call__(self, episode: EpisodeSpec) -> Outcome:
        outcome, _ticks = self.run_episode(episode)
        return outcome

    def run_episode(self, episode: EpisodeSpec) -> tuple[Outcome, list[Tick]]:
        """Run an episode through the supervisor, as `run --lockstep` would. Also return each tick."""
        policy = SupervisedPolicy(self.runner(), self.rig)
        return episode.score(episode.stamped_driver(policy, self.faults)), policy.ticks


class SupervisedPolicy:
    """Adapts the runtime's supervisor to one rollout: a stamped reading goes in, and a command comes out.

    As on a real link, a delayed reading counts as missing now, and is applied to the step it belongs to.
    """

    def __init__(self, runner: PolicyRunner, rig: RigUnderTest | None = None) -> None:
        self.supervisor, self._rig = Supervisor(runner, rig.rigfile if rig else None), rig
        self.ticks: list[Tick] = []

    def __call__(self, sample: Sample) -> Vector:
        if self._rig:
            sample = Sample(sample.step, self._rig.valid(sample.values))
        step = len(self.ticks)
        age = step - sample.step
        late = []
        if 0 < age <= MAX_LATE_STEPS:
            late = [AgedReading(age, sensor, value) for sensor, value in enumerate(sample.values.tolist())]
        current = sample.lost() if age else sample
        time_s = step * self.supervisor.manifest.period_s
        tick = self.supervisor.step(TickInput(time_s, current.values.tolist(), late))
        self.ticks.append(tick)
        commands = np.concatenate(list(tick.commands.values()))
        return self._rig.control(commands) if self._rig else commands


class ZeroOrderHoldBaseline(PolicyUnderTest):
    """The same network with the usual handling of faults, to compare the supervisor with.

    A sensor's last value stands in for a missing one, and no reading is validated.
    """

    def __call__(self, episode: EpisodeSpec) -> Outcome:
        controller = self.controller()
        last_values = np.full(len(self.bundle.manifest.sensors), np.nan)

        def policy(reading: Vector) -> Vector:
            np.copyto(last_values, reading, where=np.isfinite(reading))
            return controller.step(last_values)

        return episode.score(episode.driver(policy, self.faults))


def parse_faults(bundle: Bundle, specs: Sequence[str]) -> list[Fault]:
    """Parse texts such as "drop=0.5". Noise and spikes are sized by the spread of the bundle's sensors."""
    manifest = bundle.manifest
    if manifest.calibration:
        spreads = [sensor.spread for sensor in manifest.calibration.sensors]
    else:
        spreads = manifest.scaling["scale"]
    return [parse_fault(spec, dict(zip(manifest.sensors, spreads, strict=True))) for spec in specs]
