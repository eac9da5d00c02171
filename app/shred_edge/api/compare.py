"""`shred_edge.compare`: bundles side by side, on the same scenarios or the same logs."""

from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from statistics import fmean

from shred_common.atomic import check_writable
from shred_common.errors import InputError
from shred_common.limits import MAX_EPISODES, check_at_most
from shred_data.offline_errors import offline_errors
from shred_edge.api.evaluate import predict, read_for
from shred_edge.api.paths import as_paths, refuse_to_overwrite
from shred_edge.closed_loop.differences import Difference, paired_difference
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.evaluator import ClosedLoopEvaluator, summarise
from shred_edge.closed_loop.plants.plant_lookup import bundle_plant, check_fit
from shred_edge.closed_loop.policies import PolicyUnderTest
from shred_edge.closed_loop.verdict.assessment import twin_of
from shred_edge.report.comparison import ComparedBundle, CompareResult, write_comparison
from shred_runtime.bundle.archive import Bundle
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_sim.registry import EpisodeSeed


def compare(
    bundles: Sequence[str | PathLike[str]],
    *,
    plant: str | None = None,
    expert: str | None = None,
    data: str | PathLike[str] | Sequence[str | PathLike[str]] | None = None,
    report: str | PathLike[str] | None = None,
    episodes: int = 20,
    seed: int = 0,
    precision: str = "auto",
    time: str | None = None,
) -> CompareResult:
    """Score bundles on the same scenarios or logs, and say how each differs from the first.

    Args:
        bundles: Two or more `.shred` files.
        plant: The plant or twin to close the loop with. By default, and only if there is no `data`, the
            built-in plant of the first bundle.
        expert: `"FILE.py:NAME"`, a function from an observation to an action, or a class of such functions,
            in place of the plant's own expert. `gym:ID` and `MODEL.fmu` have none of their own.
        data: Demonstrations on which to measure each bundle's offline error.
        report: An HTML file to write.
        episodes: The number of scenarios, at least 2.
        seed: Selects the scenarios, which are those of `score`.
        precision: `"auto"`, `"float32"` or `"int8"`, as for `Controller.load`.
        time: The name of the logs' time column, as for `evaluate`.

    Returns:
        A dictionary with these keys, as `shred-edge compare --json` prints it.

        source: `"twin"`, `"untrusted twin"`, `"simulator"`, or None if no loop was closed.
        bundles: a dictionary for each, in the order given. It has the `bundle`'s path, its `encoder`,
            `weights` and `precision`. `closed_loop` holds scores like those of `score`, and `errors` is as
            for `evaluate`. `cost_difference` and `error_difference` are its cost, and the mean relative L2
            error of its controls, less the first bundle's: the `mean` over the episodes, and the `low` and
            `high` end of its 95% interval. Each is None if it was not measured, or had only one episode.

    Raises:
        InputError: A bundle or the data cannot be read, a bundle does not fit the plant, or there is nothing
            to compare on.
    """
    loaded = [Bundle.load(path) for path in as_paths(bundles)]
    if len(loaded) < 2 or episodes < 2 or seed < 0:
        raise InputError("compare: give at least two bundles and two episodes, and no negative seed.")
    check_at_most("compare", episodes, MAX_EPISODES, "episodes")
    spec = bundle_plant(loaded[0], plant, expert) if plant or not data else None
    runners = [load_verified_runner(bundle, precision) for bundle in loaded]
    logs = [read_for(bundle, as_paths(data), time) if data else [] for bundle in loaded]
    if report:
        refuse_to_overwrite(Path(report), *as_paths(bundles), *(episode.path for episode in logs[0]))
        check_writable(Path(report))

    scored, source = [], None
    if spec:
        for bundle in loaded:
            check_fit(spec, bundle.manifest)
        evaluator = ClosedLoopEvaluator(
            [EpisodeSpec(spec, EpisodeSeed("test", seed, i)) for i in range(episodes)]
        )
        policies = [PolicyUnderTest(each.bundle, each.engine.name, each.engine.precision) for each in runners]
        scored = [evaluator.run(policy, policy.bundle.path.name) for policy in policies]
        twin = twin_of(spec)
        source = "simulator" if not twin else "twin" if twin.trusted else "untrusted twin"

    compared, costs, errors = [], [], []
    for index, (runner, its_logs) in enumerate(zip(runners, logs, strict=True)):
        bundle, predictor = runner.bundle, partial(predict, runner)
        by_log = [offline_errors(predictor, [episode]) for episode in its_logs]
        errors.append(
            [fmean(each[name]["relative_l2"] for name in bundle.manifest.control_ranks) for each in by_log]
        )
        costs.append([episode.policy.cost for episode in scored[index]] if scored else [])
        compared.append(
            ComparedBundle(
                bundle=str(bundle.path),
                encoder=bundle.manifest.encoder,
                weights=bundle.count_weights(),
                precision=runner.engine.precision,
                closed_loop=summarise(scored[index]) if scored else None,
                cost_difference=_difference(costs),
                errors=offline_errors(predictor, its_logs) if its_logs else None,
                error_difference=_difference(errors),
            )
        )
    result = CompareResult(source=source, bundles=compared)
    if report:
        write_comparison(Path(report), result, scored)
    return result


def _difference(values: Sequence[Sequence[float]]) -> Difference | None:
    """The last bundle's values less the first's, if they have enough episodes, and the same ones."""
    return paired_difference(values[-1], values[0]) if len(values[-1]) == len(values[0]) > 1 else None
