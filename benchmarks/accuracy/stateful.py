"""The tables of `docs/results/stateful.md`: default training, scored on data that chose nothing.

python -m benchmarks.accuracy.stateful heater controllers cartpole --work WORK
python -m benchmarks.accuracy.stateful one-rotor pendulum --recordings FOLDER --work WORK
python -m benchmarks.accuracy.stateful gyre --seeds 0 1 2 --work WORK

FOLDER holds `one-rotor/` and `pendulum/`. Set OMP_NUM_THREADS=1 for the processor times.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

import shred_edge
from shred_data.dataset import read_demonstrations
from shred_data.selection import DataSelection
from shred_edge.api import heater_demo
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.evaluator import ClosedLoopEvaluator
from shred_edge.closed_loop.policies import PolicyUnderTest
from shred_runtime.bundle.archive import Bundle
from shred_sim.faults import Drop
from shred_sim.plants.heater import Heater
from shred_sim.registry import EpisodeSeed, PlantSpec
from shred_sim.rollout import DIVERGED
from testkit.factories.loops import EXPERTS, Loop

CARTPOLE = f"{Path(__file__).parents[2] / 'examples/cartpole.py'}:CartPole"
STEPS_IN_A_DAY = 17_280
LEAST_SQUARES_WINDOW = 50


def trained(data: Any, work: Path, name: str, plant: str | None = None, **settings: Any) -> Path:
    """Train and export, unless WORK has the bundle already."""
    bundle = work / f"{name}.shred"
    if not bundle.exists():
        start = time.process_time()
        shred_edge.train(data, work / name, plant=plant, **settings)
        print(f"{name}: trained in {time.process_time() - start:.0f} s of this process's time")
        shred_edge.export(work / name, bundle, plant=plant)
    loaded = Bundle.load(bundle)
    print(f"{name}: {loaded.manifest.encoder}, {loaded.count_weights():,} weights", flush=True)
    return bundle


def costs(bundle: Path, plant: str, episodes: int, drop: float = 0.0, steps: int | None = None) -> Any:
    """The costs of test scenarios, (episodes, steps), under the policy, the expert and no control."""
    spec = PlantSpec.named(plant, "quick")
    cases = [EpisodeSpec(spec, EpisodeSeed("test", 0, index), steps=steps) for index in range(episodes)]
    policy = PolicyUnderTest(Bundle.load(bundle), "litert", "float32", [Drop(drop)] if drop else [])
    scored = ClosedLoopEvaluator(cases).run(policy, "Scoring")
    return [
        np.array([getattr(each, who).costs for each in scored])
        for who in ("policy", "expert", "uncontrolled")
    ]


def heater(args: argparse.Namespace) -> None:
    heater_demo.write_logs(logs := args.work / "heater-logs")
    bundle = trained(logs, args.work, "heater", sensors=Heater.sensors, controls=heater_demo.CONTROLS)
    for drop in 0.0, 0.5:
        policy, expert, _ = costs(bundle, "heater", 20, drop)
        print(f"  tracking / the PI's, {drop:.0%} lost: {policy.sum() / expert.sum():.4f}")
    print("  lasting offsets:", heater_demo.lasting_offsets(Bundle.load(bundle)))
    policy, expert, _ = (
        each.reshape(24, -1).sum(axis=1) for each in costs(bundle, "heater", 1, steps=STEPS_IN_A_DAY)
    )
    print(f"  over a day: {policy.sum() / expert.sum():.4f}, worst hour {(policy / expert).max():.4f}")


def controllers(args: argparse.Namespace) -> None:
    for expert in EXPERTS:
        loop, logs = Loop(expert), args.work / f"{expert.__name__}-logs"
        if not logs.exists():
            loop.write_logs(logs)
        bundle = trained(logs, args.work, expert.__name__, sensors=expert.sensors, controls=["pump"])
        clone = shred_edge.Controller.load(bundle, "float32")
        errors, offsets = [], []
        for make in lambda: loop.clone(clone), expert:  # noqa: B023  (called at once)
            runs = [loop.run(seed, make()) for seed in range(100, 120)]
            errors.append(np.mean([abs(run[:, 0] - run[:, 1]) for run in runs]))
            ends = [loop.run(120, make(), steps=800, load=load, hold=2000)[-100:] for load in (-1.0, 1.0)]
            offsets.append(max(abs(np.mean(end[:, 0] - end[:, 1])) for end in ends))
        print(f"  tracking ratio {errors[0] / errors[1]:.3f}; offsets, ours first {np.round(offsets, 4)}")


def one_rotor(args: argparse.Namespace) -> None:
    files = sorted((args.recordings / "one-rotor").glob("*.csv"))
    for unseen in files:
        others = [file for file in files if file != unseen]
        bundle = trained(
            others, args.work, unseen.stem, sensors=["Referencia", "Saida_y"], controls=["Controle_u"]
        )
        print(f"  unseen: {shred_edge.evaluate(bundle, unseen)['errors']['Controle_u']['relative_l2']:.2%}")


def pendulum(args: argparse.Namespace) -> None:
    files = sorted((args.recordings / "pendulum").glob("*.csv"))
    sensors, control = ("target_theta", "target_alpha", "theta", "alpha"), "control_output"
    bundle = trained(files[:-2], args.work, "pendulum", sensors=sensors, controls=[control])
    print(f"  unseen: {shred_edge.evaluate(bundle, files[-2:])['errors'][control]['relative_l2']:.5%}")

    def windows(paths: list[Path]) -> tuple[Any, Any]:
        episodes = read_demonstrations(paths, DataSelection(sensors, (control,)))
        padded = [np.pad(each.readings, ((LEAST_SQUARES_WINDOW - 1, 0), (0, 0))) for each in episodes]
        views = [
            np.lib.stride_tricks.sliding_window_view(each, LEAST_SQUARES_WINDOW, axis=0) for each in padded
        ]
        rows = np.concatenate(views).reshape(-1, len(sensors) * LEAST_SQUARES_WINDOW)
        return rows, np.concatenate([each.controls[control].load() for each in episodes])

    gains, (rows, commands) = np.linalg.lstsq(*windows(files[:-2]))[0], windows(files[-2:])
    print(f"  least squares: {np.linalg.norm(rows @ gains - commands) / np.linalg.norm(commands):.5%}")


def cartpole(args: argparse.Namespace) -> None:
    shred_edge.generate(CARTPOLE, data := args.work / "cartpole-data")
    bundle = trained(data, args.work, "cartpole", CARTPOLE)
    for drop in 0.0, 0.5:
        policy, expert, _ = costs(bundle, CARTPOLE, 100, drop)
        fell = (policy >= DIVERGED).any(axis=1) | (policy.sum(axis=1) > 100 * expert.mean(axis=0).sum())
        ratio = policy[~fell].sum() / expert[~fell].sum()
        print(f"  {drop:.0%} lost: fell in {fell.sum()} of 100; cost / expert's in the rest {ratio:.3f}")


def gyre(args: argparse.Namespace) -> None:
    shred_edge.generate("gyre", data := args.work / "gyre-data")
    for seed in args.seeds:
        bundle = trained(data, args.work, f"gyre-{seed}", encoder="stateful", max_weights=30_000, seed=seed)
        for drop in 0.0, 0.5:
            policy, expert, _ = costs(bundle, "gyre", 30, drop)
            print(f"  cost / expert's, {drop:.0%} lost: {policy.sum() / expert.sum():.3f}", flush=True)
        policy, _, idle = (
            each.reshape(2, 20, -1).mean(axis=2) for each in costs(bundle, "gyre", 2, steps=1000)
        )
        print(
            "  cost rate / no control's in each of 20 horizons:",
            (policy / idle).max(axis=0).round(4),
            flush=True,
        )


def main() -> None:
    tables = {
        each.__name__.replace("_", "-"): each
        for each in (heater, controllers, one_rotor, pendulum, cartpole, gyre)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--recordings", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    for name in args.tables:
        tables[name](args)


if __name__ == "__main__":
    main()
