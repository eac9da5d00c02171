"""`shred_edge.export`: build a bundle from a run, put it through the release gate, and write it."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

from shred_common.atomic import new_file
from shred_common.errors import ShredError
from shred_edge.closed_loop.blind_budgets import with_safe_budgets
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.evaluator import ClosedLoopEvaluator, summarise
from shred_edge.closed_loop.healthy_loop import with_mismatch_limits
from shred_edge.closed_loop.plants.plant_lookup import manifest_plant
from shred_edge.closed_loop.policies import PolicyUnderTest
from shred_edge.closed_loop.verdict import gate
from shred_edge.closed_loop.verdict.assessment import Assessor, check_thresholds, twin_of
from shred_edge.closed_loop.verdict.thresholds import Thresholds
from shred_edge.report.bundle_tables import BundleDescription, describe
from shred_edge.report.verdict import bundle_verdict
from shred_export.bundle import build_bundle
from shred_runtime.bundle.archive import Bundle
from shred_sim.registry import EpisodeSeed, PlantSpec
from shred_train.kept_data import read_kept
from shred_train.run_folder import Run


class GateError(ShredError):
    """A bundle failed the release gate. It was written all the same, and `description` describes it."""

    def __init__(self, message: str, description: BundleDescription) -> None:
        super().__init__(message)
        self.description = description

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (str(self), self.description)


def export(
    run: str | PathLike[str],
    out: str | PathLike[str],
    *,
    plant: str | None = None,
    expert: str | None = None,
    max_ratio: float | None = None,
    max_offset: float | None = None,
    min_gain_margin: float | None = None,
    min_delay_margin: float | None = None,
) -> BundleDescription:
    """Turn a run folder into a bundle: one verified file that holds all that a board needs.

    The networks are converted to float32 and int8 graphs, and checked against torch. The thresholds for
    sensor faults are measured on the validation episodes. If there is a plant, the blind budgets are cut
    to what holds on it under a disturbance, and each precision goes through the release gate: on ten fresh
    scenarios, it must cost less than no control and never diverge. With no plant, no budget exceeds 10 steps.

    The closed loop then gets a verdict, which asks for more: a cost near the expert's, no lasting offset
    under a load and, on a twin, margins of gain and delay. `docs/concepts/verdict.md` has the defaults.

    Args:
        run: A folder written by `train` or `import_model`.
        out: The `.shred` file to write. It is replaced if it exists.
        plant: `"FILE.py:NAME"`, `"NAME.twin"`, `"gym:ID"` or `"MODEL.fmu"`. By default the gate uses
            the built-in plant that made the demonstrations, and is skipped if there is none.
        expert: `"FILE.py:NAME"`, a function from an observation to an action, or a class of such functions,
            in place of the plant's own expert. `gym:ID` and `MODEL.fmu` have none of their own.
        max_ratio: The highest mean cost that passes, as a multiple of the expert's.
        max_offset: The largest lasting offset that passes, beyond the expert's, in the reading's units.
        min_gain_margin: On a twin, the factor by which the gain may be wrong, either way.
        min_delay_margin: On a twin, the seconds by which the commands may be late.

    Returns:
        The bundle's manifest as a dictionary, as `shred-edge export --json` prints it.

        format: the version of the bundle format.
        sensors, outputs, period_s, window, delayed: what the policy reads and gives, and when.
        encoder, weights, reads_applied: `"window"` or `"stateful"`; the number of weights, without POD
            bases; and whether `evaluate` needs the columns that `applied` named in training.
        scaling, padding, limits: how readings are prepared, and the ranges seen in training.
        variants: for each precision, its `deviation` from torch, its `tolerance`, and whether it is
            `harmless`, which lets `precision="auto"` choose it.
        calibration: the thresholds for sensor faults, and the blind budgets.
        scores: training's scores, each precision's `validation` error, and `closed_loop`. That is None
            without a plant, and otherwise holds `passed` and `precisions`, with scores like those of `score`.
            With a plant, `assessment` holds the verdict's `source`, `reasons` and `checks`.
        closed_loop_verdict: `"pass"`, `"fail"` or `"unknown"`.
        provenance: the plant, the numbers of episodes, the settings and the versions used.
        verdict: in words, what is known of the closed loop, what passing requires, and what to do next.

    Raises:
        InputError: `run` is not a run folder, `out` cannot be written, or the plant's sensors, controls or
            period are not the policy's.
        ShredError: The float32 graphs differ from torch, and nothing is written. Or the bundle failed the
            gate, a bound that you gave, or any check on a twin. It is then written and marked as failed, but
            never over an existing file: if `policy.shred` exists, it goes to `policy.failed.shred`.
    """
    out, thresholds = Path(out), Thresholds(max_ratio, max_offset, min_gain_margin, min_delay_margin)
    trained = Run.load(Path(run))
    spec = manifest_plant(trained.manifest(), plant, expert)
    check_thresholds(thresholds, spec)
    twin = twin_of(spec) if spec else None
    is_evidence = not twin or (twin.trusted and twin.controller is not None)
    evidence = spec if is_evidence else None
    bundle = with_safe_budgets(build_bundle(trained, out), evidence)
    bundle = with_mismatch_limits(bundle, read_kept(Path(run), trained.model), evidence)
    bundle = _gated(_with_plant(bundle, spec), spec, thresholds) if spec else gate.with_result(bundle, None)

    result = gate.stored_result(bundle.manifest)
    if result and not result["passed"]:
        path = out.with_suffix(f".failed{out.suffix}") if out.exists() else out
        _write(bundle, path)
        verdict = bundle_verdict(bundle.manifest)
        message = f"{path}: failed the closed-loop gate. {verdict.finding} {verdict.next_step}"
        raise GateError(message, describe(bundle))
    _write(bundle, out)
    return describe(bundle)


def _with_plant(bundle: Bundle, plant: PlantSpec) -> Bundle:
    """Record the plant that the gate uses, which the user may have named only now."""
    provenance = {**bundle.manifest.provenance, "plant": plant.described}
    return replace(bundle, manifest=replace(bundle.manifest, provenance=provenance))


def _gated(bundle: Bundle, plant: PlantSpec, thresholds: Thresholds) -> Bundle:
    """Score every precision on the gate's own scenarios, which are the same for every bundle, and judge."""
    episodes = [EpisodeSpec(plant, EpisodeSeed("gate", 0, index)) for index in range(gate.GATE_EPISODES)]
    evaluator = ClosedLoopEvaluator(episodes)
    policies = {
        precision: PolicyUnderTest(bundle, "litert", precision) for precision in bundle.manifest.variants
    }
    scored = {
        precision: evaluator.run(policy, f"Gate, {precision}") for precision, policy in policies.items()
    }
    result = gate.judge({precision: summarise(each) for precision, each in scored.items()})
    worst = gate.worst_precision(result)
    assessment = Assessor(policies[worst], plant, thresholds).assess(scored[worst])
    result["passed"] = not assessment["refused"]
    # A release that knows no verdicts would take a stored result for a pass.
    is_unknown = assessment["verdict"] == "unknown" and result["passed"]
    return gate.with_result(bundle, None if is_unknown else result, assessment)


def _write(bundle: Bundle, path: Path) -> None:
    with new_file(path) as scratch:
        bundle.write(scratch)
