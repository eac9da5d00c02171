"""`shred_edge.improve`: tune a run through a twin, and keep the result only if it is shown to be better."""

from os import PathLike
from pathlib import Path
from typing import TypedDict

from shred_common.atomic import check_replaceable
from shred_common.errors import InputError, ShredError
from shred_common.number_text import ratio_text
from shred_common.paths import expand_home
from shred_edge.api.save_run import save_run
from shred_edge.closed_loop.differences import Difference, paired_difference
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.evaluator import ClosedLoopEvaluator
from shred_edge.closed_loop.plants.plant_lookup import manifest_plant
from shred_edge.closed_loop.policies import PolicyUnderTest
from shred_edge.closed_loop.verdict.assessment import Assessor, twin_of
from shred_export.bundle import float_bundle
from shred_sim.adapters.python_file import PlantFile
from shred_sim.registry import EpisodeSeed, PlantSpec
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.run_folder import Run
from shred_train.stateful.model import StatefulModel
from shred_train.summary import RUN_FILE, ImprovementSummary
from shred_twin.improve.objective import Cost, Objective
from shred_twin.improve.rescore import with_model
from shred_twin.improve.tune import Candidate, candidates
from shred_twin.twin import Twin

MIN_GAIN = 0.02  # of the cost, at the cautious end of its interval
MAX_ROUGHNESS = 1.0
VALIDATION_EPISODES = 10


class ImproveResult(TypedDict):
    """What `improve` returns."""

    improved: bool
    cost_ratio: float
    difference: Difference
    roughness: float
    reasons: list[str]
    summary: str


def improve(
    run: str | PathLike[str],
    out: str | PathLike[str],
    *,
    plant: str,
    cost: str | Cost | None = None,
    seed: int = 0,
) -> ImproveResult:
    """Tune a stateful policy through a twin, to do better than the controller that it was cloned from.

    The policy's linear law is tuned across the twin's members, under random loads, gain errors and delays,
    within the limits and near the logged data. Moves are priced so that no command is rougher than the
    clone's. If no gain can be shown on fresh scenarios, or the tuned loop would not pass the verdict, the run
    is written with the clone unchanged.

    Args:
        run: A folder written by `train`, with the stateful encoder.
        out: The run folder to write. An earlier run there is replaced, but `run` itself never is.
        plant: `"NAME.twin"`, a trusted twin from `identify`.
        cost: What to minimise in place of the absolute tracking error: a function, or `"FILE.py:NAME"`, whose
            file is run. It is called as `cost(readings, commands)`, with two dictionaries of NumPy arrays of
            one shape, time first, and returns the cost of each element, which must not be negative.
        seed: Selects the scenarios.

    Returns:
        A dictionary with these keys, as `shred-edge improve --json` prints it. All figures are on the twin.

        improved: whether `out` holds a tuned policy, and not the clone.
        cost_ratio: the tuned policy's cost over the clone's, on scenarios that the tuning never saw.
        difference: the `mean` of their paired differences, with the `low` and `high` end of its 95% interval.
        roughness: the mean move of its roughest command, over the clone's.
        reasons: why the clone was kept, if it was.
        summary: all of this in words.

    Raises:
        InputError: `run` or `cost` cannot be used, `plant` is no twin or does not fit the policy, or `out`
            holds something other than a run.
        ShredError: The twin is not trusted. Nothing is written.
    """
    source, out = Path(run), Path(out)
    trained = Run.load(source)
    if out.exists() and out.samefile(source):
        raise InputError(f"{out}: is the run to improve, whose policy would be lost. Name another folder.")
    check_replaceable(out, RUN_FILE)
    if seed < 0:
        raise InputError("improve: give no negative seed.")
    if not isinstance(trained.model, StatefulModel):
        raise InputError(
            f"{source}: has a windowed policy, which has no law to tune. Train with --encoder stateful."
        )
    spec, twin = _trusted_twin(trained, plant)
    objective = Objective(twin, _load_cost(cost) if isinstance(cost, str) else cost)

    episodes = [EpisodeSpec(spec, EpisodeSeed("validate", seed, i)) for i in range(VALIDATION_EPISODES)]
    evaluator, results = ClosedLoopEvaluator(episodes), []
    for candidate in candidates(trained.model, objective, trained.settings.max_weights, seed):
        results.append(result := _judged(candidate, evaluator, spec, default_cost=cost is None))
        if result["improved"]:
            summary = ImprovementSummary(
                twin=spec.name, cost_ratio=result["cost_ratio"], roughness=result["roughness"]
            )
            trained = with_model(trained, candidate.model, summary)
            break
    save_run(trained, out, CheckpointStore(out, ""))
    return results[-1] if results[-1]["improved"] else results[0]


def _trusted_twin(run: Run, plant: str) -> tuple[PlantSpec, Twin]:
    spec = manifest_plant(run.manifest(), plant) if plant else None
    if not (spec and (twin := twin_of(spec))):
        raise InputError(
            f"{plant}: is no twin. Make one with `identify`, from logs or from what `generate` writes."
        )
    if not twin.trusted:
        raise ShredError(f"{plant}: is not trusted, so nothing is tuned on it. {' '.join(twin.reasons)}")
    if not twin.controller:
        raise InputError(
            f"{plant}: has no controller, for its logs are of an open loop. Identify the closed loop."
        )
    return spec, twin


def _load_cost(text: str) -> Cost:
    path, _, name = text.rpartition(":")
    if not path.lower().endswith(".py"):
        raise InputError(f'--cost: "{text}" is not like FILE.py:NAME.')
    return PlantFile.read(expand_home(path, f"{path}:")).function(name)


def _judged(
    candidate: Candidate, evaluator: ClosedLoopEvaluator, plant: PlantSpec, default_cost: bool
) -> ImproveResult:
    before, after = candidate.costs
    difference, usual = paired_difference(after, before), float(before.mean()) or 1.0
    reasons = []
    if not difference["high"] < -MIN_GAIN * usual:
        reasons.append(f"It cannot be shown to cost {MIN_GAIN:.0%} less.")
    if candidate.roughness > MAX_ROUGHNESS:
        reasons.append("Its commands are rougher than the clone's.")
    if not reasons:
        policy = PolicyUnderTest(float_bundle(candidate.model, Path("the tuned policy")), "numpy", "float32")
        reasons = Assessor(policy, plant).assess(evaluator.run(policy, "Closed loop"), default_cost)[
            "reasons"
        ]
    low, mean, high = (1 + difference[key] / usual for key in ("low", "mean", "high"))
    finding = (
        f"On the twin, which is not the rig, the tuned policy costs {ratio_text(mean)} of the clone's "
        f"(95% interval {low:.3f} to {high:.3f}), and its commands move "
        f"{candidate.roughness:.2f} times as much."
    )
    return {
        "improved": not reasons,
        "cost_ratio": mean,
        "difference": difference,
        "roughness": candidate.roughness,
        "reasons": reasons,
        "summary": " ".join(["The clone is kept." if reasons else "Improved.", finding, *reasons]),
    }
