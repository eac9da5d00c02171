"""The table in docs/figures.md: the paper's recipe beside ours on the double gyre.

    python benchmarks/gyre_table.py lab --seeds 0 1 2 --work WORK
    python benchmarks/gyre_table.py paper --seeds 0 --work WORK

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
from shred_edge.describing import table
from shred_edge.trials import Bench, Case, Contender, summarise
from shred_runtime.bundle import Bundle
from shred_sim.catalogue import Draw, PlantSpec
from shred_sim.faults import Drop
from shred_train import rounds

SCENARIOS = 20
LONG_SCENARIOS, LONG_STEPS = 4, 200
AS_IN_THE_PAPER = {"window": 25, "by_component": True, "ranks": {"control": 15, "state": 15}}
ROWS = {
    "Control error": "{:.2%}",
    "Velocity error": "{:.2%}",
    "One-step forecast error": "{:.2%}",
    "Cost ÷ expert's, mean": "{:.3f}",
    "Cost ÷ expert's, worst": "{:.3f}",
    "Effort ÷ expert's": "{:.3f}",
    "Cost, int8 ÷ float32": "{:.4f}",
    "Cost, half the readings lost ÷ none": "{:.3f}",
    "Highest cost rate from 5 to 20 s ÷ no control's": "{:.3f}",
    "Training time (s)": "{:.0f}",
}


class Table:
    def __init__(self, preset: str, work: Path) -> None:
        self.preset, self.work = preset, work / preset
        self._benches: list[Bench] = []

    def column(self, recipe: str, seed: int, **settings: Any) -> dict[str, float]:
        """The paper's recipe learns from clean episodes, as it did there: 80 to train on, of 100."""
        folder = self.work / "-".join(map(str, [recipe, seed, *settings.values()]))
        data = sorted(self._data("data", clean=100, disturbed=140, seed=0).glob("*.npz"))

        def train() -> dict[str, float]:
            with _fitting_time() as spent:
                chosen = data[:100] if recipe == "paper" else data
                shred_edge.train(chosen, folder, recipe=recipe, seed=seed, **AS_IN_THE_PAPER, **settings)
            return {"Training time (s)": sum(spent)}

        def offline() -> dict[str, float]:
            try:
                shred_edge.export(folder, folder / "policy.shred")
            except shred_edge.ShredError as failure:  # a baseline that fails the gate is still a result
                print(failure)
            unseen = self._data("unseen", clean=SCENARIOS, disturbed=0, seed=1)
            errors = shred_edge.evaluate(folder / "policy.shred", unseen, precision="float32")["errors"]
            names = zip(ROWS, ("control", "state", "forecast"), strict=False)
            return {row: errors[name]["mean_relative"] for row, name in names}

        results = _kept(folder / "training.json", train) | _kept(folder / "offline.json", offline)
        return results if settings else results | _kept(folder / "loop.json", lambda: self._loop(folder))

    def _loop(self, folder: Path) -> dict[str, float]:
        bundle, spec = Bundle.load(folder / "policy.shred"), PlantSpec("gyre", self.preset)
        self._benches = self._benches or [
            Bench([Case(spec, Draw("test", 0, index), steps=steps) for index in range(count)])
            for count, steps in ((SCENARIOS, None), (LONG_SCENARIOS, LONG_STEPS))
        ]
        exact, quantised, lossy = (
            summarise(self._benches[0].run(Contender(bundle, "litert", precision, faults), "Closed loop"))
            for precision, faults in (("float32", []), ("int8", []), ("float32", [Drop(0.5)]))
        )
        long = self._benches[1].run(Contender(bundle, "litert", "float32"), "Four horizons")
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
        if not (self.work / name).exists():
            shred_edge.generate("gyre", self.work / name, preset=self.preset, **amounts)
        return self.work / name


@contextmanager
def _fitting_time() -> Iterator[list[float]]:
    spent, fit = [], rounds.fit

    def timed(*arguments: Any) -> Any:
        start = time.thread_time()
        curve = fit(*arguments)
        spent.append(time.thread_time() - start)
        return curve

    with patch.object(rounds, "fit", timed):
        yield spent


def _kept(path: Path, measure: Callable[[], dict[str, float]]) -> dict[str, float]:
    if not path.exists():
        path.write_text(json.dumps(measure(), indent=1))
    return dict(json.loads(path.read_text()))


def _cell(row: str, results: list[dict[str, float]]) -> str:
    values, text = [result[row] for result in results if row in result], ROWS[row].format
    if len(values) < 2:
        return text(*values) if values else ""
    return f"{text(np.mean(values))} ({text(min(values))} to {text(max(values))})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("preset", choices=("quick", "lab", "paper"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--work", type=Path, required=True)
    args = parser.parse_args()
    torch.set_num_threads(1)
    bench = Table(args.preset, args.work)
    columns = {
        "Ours": [bench.column("default", seed) for seed in args.seeds],
        "The paper's recipe": [bench.column("paper", seed) for seed in args.seeds],
        "Ours, cut short": [bench.column("default", seed, epochs=8, rounds=1) for seed in args.seeds],
    }
    print(table([("", *columns), *((row, *(_cell(row, each) for each in columns.values())) for row in ROWS)]))


if __name__ == "__main__":
    main()
