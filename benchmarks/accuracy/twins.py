"""The figures of `docs/results/twins.md`, but for the verdicts: twins of real rigs, and the heater improved.

python -m benchmarks.accuracy.twins heater --work WORK
python -m benchmarks.accuracy.twins pendulum one-rotor tanks --recordings FOLDER --work WORK

FOLDER holds `pendulum/`, `one-rotor/` and `cascaded-tanks/`. Set OMP_NUM_THREADS=1 and LOKY_MAX_CPU_COUNT=1
for the processor times.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import shred_edge
from shred_edge.api import heater_demo
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.evaluator import ClosedLoopEvaluator, summarise
from shred_edge.closed_loop.policies import PolicyUnderTest
from shred_runtime.bundle.archive import Bundle
from shred_sim.plants.heater import Heater
from shred_sim.registry import EpisodeSeed, PlantSpec


def timed(job, *arguments, **options) -> None:
    start = time.process_time()
    print(job(*arguments, **options)["summary"].partition("\nRequired")[0])
    print(f"{job.__name__}: {time.process_time() - start:.0f} s of this process's time\n", flush=True)


def heater(args: argparse.Namespace) -> None:
    logs, twin, clone, run, bundle = (args.work / n for n in ("logs", "h.twin", "clone", "run", "h.shred"))
    columns = {"sensors": Heater.sensors, "controls": heater_demo.CONTROLS}
    heater_demo.write_logs(logs)
    timed(shred_edge.identify, logs, twin, **columns)
    shred_edge.train(logs, clone, **columns)
    timed(shred_edge.improve, clone, run, plant=str(twin))
    shred_edge.export(run, bundle, plant=str(twin))

    episodes = [EpisodeSpec(PlantSpec("heater", "quick"), EpisodeSeed("test", 0, i)) for i in range(40)]
    scored = ClosedLoopEvaluator(episodes).run(PolicyUnderTest(Bundle.load(bundle), "litert", "float32"), "")
    traces = np.array([[each.policy.trace, each.expert.trace] for each in scored])
    errors = abs(traces[..., :2] - traces[..., 2:4]).mean(axis=(0, 2, 3))
    moves = np.diff(traces[..., 4:], axis=2)
    print(f"Over the PI's: error of the temperatures {summarise(scored)['cost_ratio']:.3f}")
    print(f"  of the readings {errors[0] / errors[1]:.3f}")
    print("  mean move", np.divide(*abs(moves).mean(axis=(0, 2))), "RMS", np.divide(*moves.std(axis=(0, 2))))
    print("Lasting offsets:", heater_demo.lasting_offsets(Bundle.load(bundle)), flush=True)


def pendulum(args: argparse.Namespace) -> None:
    files = sorted((args.recordings / "pendulum").glob("*.csv"))
    columns = {"sensors": ["target_theta", "target_alpha", "theta", "alpha"], "controls": ["control_output"]}
    applied = {"control_output": "plant_input"}
    timed(shred_edge.identify, files[:-2], args.work / "p.twin", test=files[-2:], applied=applied, **columns)


def one_rotor(args: argparse.Namespace) -> None:
    files = sorted((args.recordings / "one-rotor").glob("*.csv"))
    columns = {"sensors": ["Referencia", "Saida_y"], "controls": ["Controle_u"]}
    for unseen in reversed(files):
        print(unseen.name)
        timed(shred_edge.identify, files, args.work / f"{unseen.stem}.twin", test=unseen, **columns)


def tanks(args: argparse.Namespace) -> None:
    table = np.genfromtxt(args.recordings / "cascaded-tanks/dataBenchmark.csv", delimiter=",", skip_header=1)
    fitted, unseen = args.work / "estimation.csv", args.work / "validation.csv"
    for path, columns in (fitted, [0, 2]), (unseen, [1, 3]):
        np.savetxt(path, table[:, columns], delimiter=",", header="u,y", comments="")
    timed(
        shred_edge.identify,
        fitted,
        args.work / "t.twin",
        test=unseen,
        sensors=["y"],
        controls=["u"],
        period=4,
    )


def main() -> None:
    tables = {each.__name__.replace("_", "-"): each for each in (heater, pendulum, one_rotor, tanks)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--recordings", type=Path)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    for name in args.tables:
        tables[name](args)


if __name__ == "__main__":
    main()
