"""`shred_edge.score`: a bundle's closed-loop cost, with no links between controller and plant."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from shred_common.errors import InputError
from shred_common.limits import MAX_EPISODE_STEPS, MAX_EPISODES, check_at_most
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.evaluator import ClosedLoopEvaluator, summarise
from shred_edge.closed_loop.plants.plant_lookup import bundle_plant
from shred_edge.closed_loop.policies import PolicyUnderTest, parse_faults
from shred_edge.closed_loop.results import ClosedLoopScores
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_sim.registry import EpisodeSeed


class ScoreResult(ClosedLoopScores):
    """What `score` returns: closed-loop scores, and how the policy was run."""

    engine: str
    precision: str
    faults: list[str]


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
    expert: str | None = None,
) -> ScoreResult:
    """Measure a bundle's cost in closed loop with a simulated plant, beside the expert's and no control's.

    The scenarios are those of `shred-edge hil`, which played no part in training or in the release gate. The
    costs equal those of `hil` in lockstep, but come sooner, because no process or link is involved.

    Args:
        bundle: A `.shred` file from `export`.
        faults: Sensor faults to inject, in order, written as for `hil --fault`: `["drop=0.5", "delay=2"]`.
        episodes: The number of scenarios.
        steps: The length of each episode. By default, the plant's own.
        seed: Selects the scenarios, and the random draws of the faults.
        precision: `"auto"`, `"float32"` or `"int8"`, as for `Controller.load`.
        engine: The inference engine, as for `Controller.load`.
        plant: `"FILE.py:NAME"`, `"NAME.twin"`, `"gym:ID"` or `"MODEL.fmu"`. By default, the
            built-in plant that the bundle was trained for.
        expert: `"FILE.py:NAME"`, a function from an observation to an action, or a class of such functions,
            in place of the plant's own expert. `gym:ID` and `MODEL.fmu` have none of their own.

    Returns:
        A dictionary with these keys.

        cost, effort, measures: means over the episodes, each for the `policy`, the `expert` and the
            `uncontrolled` plant. An episode that diverges has an enormous but finite cost.
        cost_ratio: the policy's mean cost divided by the expert's.
        worst_cost_ratio: the largest such ratio in any one episode.
        gain_kept: the policy's saving on no control, as a share of the expert's saving.
        passed: whether the policy costs less than no control, and never diverges.
        episodes: a list of each episode's `scenario` and `cost_ratio`.
        engine, precision, faults: how the policy was run.

    Raises:
        InputError: The bundle cannot be read, it has no plant or does not fit the one named, or an argument
            is not valid.
        ShredError: No engine reproduces the bundle's golden vectors, or the plant fails. A policy that does
            not pass raises nothing.
    """
    loaded = Bundle.load(Path(bundle))
    injected = parse_faults(loaded, faults)
    if episodes < 1 or seed < 0 or (steps is not None and steps < 1):
        raise InputError("score: give at least one episode and one step, and no negative seed.")
    check_at_most("score", episodes, MAX_EPISODES, "episodes")
    check_at_most("score", steps, MAX_EPISODE_STEPS, "steps")
    spec = bundle_plant(loaded, plant, expert)
    chosen = load_verified_runner(loaded, precision, engine).engine
    evaluator = ClosedLoopEvaluator(
        [EpisodeSpec(spec, EpisodeSeed("test", seed, index), steps=steps) for index in range(episodes)]
    )
    scored = evaluator.run(PolicyUnderTest(loaded, chosen.name, chosen.precision, injected), "Closed loop")
    return {**summarise(scored), "engine": chosen.name, "precision": chosen.precision, "faults": list(faults)}
