"""The table in docs/results/accuracy.md: the paper's recipe beside ours on the double gyre.

    python benchmarks/accuracy/gyre_table.py lab --seeds 0 1 2 --work WORK
    python benchmarks/accuracy/gyre_table.py paper --seeds 0 --work WORK

Each result is kept in WORK, so a rerun goes on where the last one stopped. Training times are processor
time on one thread, without the simulator's.
"""

import argparse
import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

import shred_edge
from shred_common.metrics import ErrorNorms
from shred_data.dataset import read_demonstrations
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.evaluator import ClosedLoopEvaluator, summarise
from shred_edge.closed_loop.policies import PolicyUnderTest
from shred_edge.report.text import table
from shred_export.bundle import build_bundle
from shred_runtime.bundle.archive import Bundle
from shred_sim.faults import Drop
from shred_sim.plants.gyre import DoubleGyre
from shred_sim.registry import PRESETS, EpisodeSeed, PlantSpec
from shred_sim.rollout import DIVERGED
from shred_train.fit import rounds
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.pipeline import train_run
from shred_train.run_folder import Run
from shred_train.settings import Settings

SCENARIOS, OFFLINE_SCENARIOS = 20, 100
LONG_SCENARIOS, LONG_STEPS = 3, 200
AS_IN_THE_PAPER = {"window": 25, "by_component": True, "ranks": {"control": 15, "state": 15}}
COLUMNS: dict[str, tuple[str, dict[str, Any]]] = {
    "ours": ("Ours", {}),
    "paper": ("The paper's recipe", {"recipe": "paper"}),
    "short": ("Ours, cut short", {"epochs": 10, "rounds": 1}),
}
ROWS = {
    "Control error": "{:.2%}",
    "of which the first command": "{:.2%}",
    "Velocity error": "{:.2%}",
    "One-step forecast error": "{:.2%}",
    "of which the first forecast": "{:.2%}",
    "Cost ÷ expert's, mean": "{:.3f}",
    "Cost ÷ expert's, worst": "{:.3f}",
    "Effort ÷ expert's": "{:.3f}",
    "Cost, int8 ÷ float32": "{:.4f}",
    "Cost, half the readings lost ÷ none": "{:.3f}",
    "Highest cost rate from 5 to 20 s ÷ no control's": "{:.3f}",
    "Training time (s)": "{:.0f}",
}


class GyreBenchmark:
    """The measurements of the table at one mesh size, cached in a work folder."""

    def __init__(self, preset: str, work: Path) -> None:
        self.preset, self.work = preset, work / preset
        self._evaluators: list[ClosedLoopEvaluator] = []

    def column(self, name: str, seed: int) -> dict[str, float]:
        """Train one of `COLUMNS` with this seed, and return its figures, keyed as `ROWS`."""
        folder = self.work / f"{name}-{seed}"
        results = _cached(folder / "training.json", lambda: self._train(name, seed, folder))
        results |= _cached(folder / "errors.json", lambda: self._offline(folder))
        return (
            results
            if name == "short"
            else results | _cached(folder / "loop.json", lambda: self._closed_loop(folder))
        )

    def _train(self, name: str, seed: int, folder: Path) -> dict[str, float]:
        """Train and time a model. As published, the paper's recipe trains on 80 of 100 clean episodes."""
        data = sorted(self._data("data", clean=100, disturbed=140, seed=0).glob("*.npz"))
        chosen = {**AS_IN_THE_PAPER, **COLUMNS[name][1], "seed": seed}
        with _fitting_time() as spent:
            if name == "ours":
                shred_edge.train(data, folder, **chosen)
            else:  # with one round, the plant has nothing to choose between
                episodes = read_demonstrations(data[:100] if name == "paper" else data)
                checkpoints = CheckpointStore(folder, "")
                run = train_run(episodes, Settings().changed(name, chosen), checkpoints, simulator=None)
                folder.mkdir(exist_ok=True)
                run.write(folder)
                checkpoints.discard()
        return {"Training time (s)": sum(spent)}

    def _offline(self, folder: Path) -> dict[str, float]:
        bundle = folder / "policy.shred"
        unseen = self._data("test", clean=OFFLINE_SCENARIOS, disturbed=0, seed=1)
        build_bundle(Run.load(folder), bundle).write(bundle)
        errors = shred_edge.evaluate(bundle, unseen, precision="float32")["errors"]
        controller = shred_edge.Controller.load(bundle, "float32")
        command, forecast = ErrorNorms(), ErrorNorms()  # of each episode's first
        for episode in read_demonstrations([unseen]):
            controller.reset()
            command.add(episode.controls["control"].load()[:1], controller.step(episode.readings[0]))
            forecast.add(episode.readings[1:2], controller.forecast)
        return {
            "Control error": errors["control"]["mean_relative"],
            "of which the first command": command.mean_relative / DoubleGyre.steps,
            "Velocity error": errors["state"]["mean_relative"],
            "One-step forecast error": errors["forecast"]["mean_relative"],
            "of which the first forecast": forecast.mean_relative / (DoubleGyre.steps - 1),
        }

    def _closed_loop(self, folder: Path) -> dict[str, float]:
        bundle, spec = Bundle.load(folder / "policy.shred"), PlantSpec("gyre", self.preset)
        self._evaluators = self._evaluators or [
            ClosedLoopEvaluator(
                [EpisodeSpec(spec, EpisodeSeed("test", 0, index), steps=steps) for index in range(count)]
            )
            for count, steps in ((SCENARIOS, None), (LONG_SCENARIOS, LONG_STEPS))
        ]
        exact, quantised, lossy = (
            summarise(
                self._evaluators[0].run(PolicyUnderTest(bundle, "litert", precision, faults), "Closed loop")
            )
            for precision, faults in (("float32", []), ("int8", []), ("float32", [Drop(0.5)]))
        )
        long = self._evaluators[1].run(PolicyUnderTest(bundle, "litert", "float32"), "Four horizons")
        return {
            "Cost ÷ expert's, mean": exact["cost_ratio"],
            "Cost ÷ expert's, worst": exact["worst_cost_ratio"],
            "Effort ÷ expert's": exact["effort"]["policy"] / exact["effort"]["expert"],
            "Cost, int8 ÷ float32": quantised["cost_ratio"] / exact["cost_ratio"],
            "Cost, half the readings lost ÷ none": lossy["cost_ratio"] / exact["cost_ratio"],
            "Highest cost rate from 5 to 20 s ÷ no control's": max(
                trial.policy.costs[50:].max() / trial.uncontrolled.costs[50:].max() for trial in long
            ),
        }

    def _data(self, name: str, **amounts: int) -> Path:
        shred_edge.generate("gyre", self.work / name, preset=self.preset, **amounts)
        return self.work / name


@contextmanager
def _fitting_time() -> Iterator[list[float]]:
    """Collect the processor time of each stage of gradient descent, which leaves out the simulator."""
    spent, fit = [], rounds.fit

    def timed(*arguments: Any) -> Any:
        start = time.thread_time()
        curve = fit(*arguments)
        spent.append(time.thread_time() - start)
        return curve

    with patch.object(rounds, "fit", timed):
        yield spent


def _cached(path: Path, measure: Callable[[], dict[str, float]]) -> dict[str, float]:
    """Read the results in `path`, first measuring them if the file does not exist."""
    if not path.exists():
        path.write_text(json.dumps(measure(), indent=1))
    return dict(json.loads(path.read_text()))


def _cell(row: str, results: list[dict[str, float]]) -> str:
    """Format one row's results over the seeds, as their mean and range."""
    values, text = [result[row] for result in results if row in result], ROWS[row].format
    if diverged := sum(value > DIVERGED * 1e-10 for value in values):
        return "diverges" if len(values) == 1 else f"diverges with {diverged} of {len(values)} seeds"
    if len(values) < 2:
        return text(*values) if values else ""
    return f"{text(np.mean(values))} ({text(min(values))} to {text(max(values))})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("preset", choices=PRESETS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--work", type=Path, required=True)
    args = parser.parse_args()
    torch.set_num_threads(1)
    benchmark = GyreBenchmark(args.preset, args.work)
    columns = {
        title: [benchmark.column(name, seed) for seed in args.seeds] for name, (title, _) in COLUMNS.items()
    }
    print(table([("", *columns), *((row, *(_cell(row, each) for each in columns.values())) for row in ROWS)]))


if __name__ == "__main__":
    main()
