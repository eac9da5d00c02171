"""Closed-loop scores as one call, with no links between controller and plant."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from shred_common.errors import InputError
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.evaluator import ClosedLoopEvaluator, summarise
from shred_edge.closed_loop.plant_lookup import bundle_plant
from shred_edge.closed_loop.policies import PolicyUnderTest, parse_faults
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_sim.registry import EpisodeSeed


def score(
    bundle: str | PathLike[str],
    *,
    faults: Sequence[str] = (),
    episodes: int = 10,
    steps: int | None = None,
    seed: int = 0,
    precision: str = "auto",
    engine: str = "auto",
    plant: str | None = None,
) -> dict[str, Any]:
    """The costs that `hil` gives, on the same unseen scenarios. `steps` overrides an episode's length.

    `plant` is "FILE.py:NAME", for a bundle of your own plant.
    """
    loaded = Bundle.load(Path(bundle))
    injected = parse_faults(loaded, faults)
    if episodes < 1 or seed < 0 or (steps is not None and steps < 1):
        raise InputError("score: give at least one episode and one step, and no negative seed.")
    spec, chosen = bundle_plant(loaded, plant), load_verified_runner(loaded, precision, engine).engine
    bench = ClosedLoopEvaluator(
        [EpisodeSpec(spec, EpisodeSeed("test", seed, index), steps=steps) for index in range(episodes)]
    )
    trials = bench.run(PolicyUnderTest(loaded, chosen.name, chosen.precision, injected), "Closed loop")
    return {**summarise(trials), "engine": chosen.name, "precision": chosen.precision, "faults": list(faults)}
