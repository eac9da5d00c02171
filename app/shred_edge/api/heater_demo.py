"""The job behind `shred-edge demo heater`: from five logs of a PI controller to a tested, better one."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypedDict

import numpy as np

from shred_common.atomic import new_file
from shred_edge.api.demo import Announcer
from shred_edge.api.export import export
from shred_edge.api.hil import run_hil
from shred_edge.api.identify import IdentifyResult, identify
from shred_edge.api.improve import ImproveResult, improve
from shred_edge.api.train import train
from shred_edge.closed_loop.policies import SupervisedPolicy
from shred_edge.closed_loop.results import VerdictName
from shred_edge.hil.results import HilSummary
from shred_edge.hil.testbed import HilSetup
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_sim.faults import Sample
from shred_sim.plant import Vector
from shred_sim.plants.heater import ROOM_C, Heater, HeaterState
from shred_sim.registry import EpisodeSeed
from shred_sim.rollout import play

LOGS, EPISODES = 5, 10
CONTROLS = ("Q1", "Q2")
# What the logs never show: the load on heater 1, in percent, and the room's temperature.
LOADS = {"20% more heat": (20.0, ROOM_C), "20% less heat": (-20.0, ROOM_C), "a room at 15 °C": (0.0, 15.0)}
TARGETS = np.array([45.0, 38.0])  # both heaters can hold these under each load
SETTLING_STEPS, SETTLED_STEPS = 720, 120  # an hour, of which the last ten minutes count


class HeaterDemoResult(TypedDict):
    """What `demo heater --json` prints."""

    commands: list[str]  # the command lines that would do the same with the logs
    twin: IdentifyResult
    improvement: ImproveResult
    verdict_on_twin: VerdictName
    healthy: HilSummary  # on the true plant
    offsets: dict[str, dict[str, float]]  # by load: the lasting offset in °C of the `policy` and the `expert`
    report: str
    verdict: str


def run_heater_demo(out: Path) -> HeaterDemoResult:
    """Run the whole chain in the folder `out`. Until the last step, only the logs are known of the heater."""
    names = ("heater-logs", "heater.twin", "twin.html", "clone", "run", "policy.shred", "report.html")
    logs, twin, twin_report, clone, run, policy, report = (out / name for name in names)
    announce, sensors = Announcer(), Heater.sensors
    columns = ["--sensors", ",".join(sensors), "--controls", ",".join(CONTROLS)]
    write_logs(logs)
    report.unlink(missing_ok=True)  # an earlier demo's verdict would outlast a failure of this one

    announce("identify", logs, *columns, "--report", twin_report, "--out", twin)
    identified = identify(logs, twin, report=twin_report, sensors=sensors, controls=CONTROLS)

    announce("train", logs, *columns, "--out", clone)
    train(logs, clone, sensors=sensors, controls=CONTROLS)

    announce("improve", clone, "--plant", twin, "--out", run)
    improved = improve(clone, run, plant=str(twin))

    announce("export", run, "--plant", twin, "--out", policy)
    on_twin = export(run, policy, plant=str(twin))["closed_loop_verdict"]

    announce("hil", policy, "--plant", "heater", "--report", report)
    bundle = Bundle.load(policy)
    healthy, verdict = run_hil(bundle, HilSetup(), episodes=EPISODES, plant="heater", report=report)
    return HeaterDemoResult(
        commands=announce.commands,
        twin=identified,
        improvement=improved,
        verdict_on_twin=on_twin,
        healthy=healthy,
        offsets=lasting_offsets(bundle),
        report=str(report),
        verdict=verdict.text,
    )


def write_logs(folder: Path, seed: int = 0) -> None:
    """Log the heater under its PI controllers, for twenty minutes a file."""
    heater = Heater()
    for index in range(LOGS):
        scenario = heater.scenario(EpisodeSeed("demonstrate", seed, index).rng("scenario"))
        moments = play(heater, scenario, lambda state, _: heater.expert(state))
        rows = [[step * heater.period_s, *each.reading, *each.control] for step, each in enumerate(moments)]
        with new_file(folder / f"run{index + 1}.csv") as scratch:
            np.savetxt(
                scratch,
                rows,
                "%.4f",
                ",",
                header=",".join(["time_s", *heater.sensors, *CONTROLS]),
                comments="",
            )


def lasting_offsets(bundle: Bundle) -> dict[str, dict[str, float]]:
    """For each load, the larger of the two readings' mean errors once the loop has settled."""
    heater = Heater()

    def offset(control: Callable[[HeaterState], Vector], load: float, room: float) -> float:
        state = replace(heater.start(np.array([0, load, room])), targets=TARGETS, next_change=-1)
        errors = []
        for _ in range(SETTLING_STEPS):
            state = heater.step(state, control(state))
            errors.append(state.reading - TARGETS)
        return float(abs(np.mean(errors[-SETTLED_STEPS:], axis=0)).max())

    def clone() -> Callable[[HeaterState], Vector]:
        policy = SupervisedPolicy(load_verified_runner(bundle))
        return lambda state: policy(Sample(state.step, heater.sense(state)))

    return {
        name: {"policy": offset(clone(), *load), "expert": offset(heater.expert, *load)}
        for name, load in LOADS.items()
    }
