"""Export as one call: build the bundle, put it through the release gate, and write it."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from shred_common.atomic import new_file
from shred_common.errors import ShredError
from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.evaluator import ClosedLoopEvaluator, PolicyUnderTest, summarise
from shred_edge.closed_loop.plant_lookup import manifest_plant
from shred_edge.report.bundle_tables import DIVERGING, describe
from shred_export.bundle import build_bundle
from shred_runtime.bundle.archive import Bundle
from shred_sim.registry import EpisodeSeed, PlantSpec
from shred_train.run_folder import Run

GATE_EPISODES = 10
HARMLESS_COST = 1.01  # of int8 against float32


def export(run: str | PathLike[str], out: str | PathLike[str], *, plant: str | None = None) -> dict[str, Any]:
    """Write the bundle `out` from the run folder `run`, and return what `inspect` would say of it.

    `plant` is "FILE.py:NAME", to put it through the gate with your own plant.
    Raises ShredError if the bundle diverges or does worse than no control. It is then still written,
    marked as failed, but never over an existing file.
    """
    out = Path(out)
    loaded = Run.load(Path(run))
    spec = manifest_plant(loaded.manifest(), plant)
    bundle = build_bundle(loaded, out)
    if spec:
        bundle = _gated(bundle, spec)
    gate = bundle.manifest.scores["closed_loop"]
    failed = gate is not None and not gate["passed"]
    if failed and out.exists():
        out = out.with_suffix(f".failed{out.suffix}")
    with new_file(out) as scratch:
        bundle.write(scratch)
    if failed:
        cost = max((score["cost"] for score in gate["precisions"].values()), key=lambda cost: cost["policy"])
        how = f"with a cost of {cost['policy']:.3g} against {cost['uncontrolled']:.3g} under no control"
        how = how if cost["policy"] < DIVERGING else "by diverging"
        raise ShredError(
            f"{out}: failed the closed-loop gate, {how}. Do not put it on a rig. "
            "Train for longer, or on more episodes, with disturbed ones among them."
        )
    return describe(bundle)


def _gated(bundle: Bundle, spec: PlantSpec) -> Bundle:
    bench = ClosedLoopEvaluator(
        [EpisodeSpec(spec, EpisodeSeed("gate", 0, index)) for index in range(GATE_EPISODES)]
    )
    manifest = bundle.manifest
    scores = {
        precision: summarise(bench.run(PolicyUnderTest(bundle, "litert", precision), f"Gate, {precision}"))
        for precision in manifest.variants
    }
    dearest = HARMLESS_COST * scores["float32"]["cost_ratio"]
    variants = {
        precision: replace(variant, harmless=variant.harmless and scores[precision]["cost_ratio"] <= dearest)
        for precision, variant in manifest.variants.items()
    }
    gate = {"passed": all(score["passed"] for score in scores.values()), "precisions": scores}
    manifest = replace(
        manifest,
        variants=variants,
        scores={**manifest.scores, "closed_loop": gate},
        provenance={**manifest.provenance, "plant": spec.described},
    )
    return replace(bundle, manifest=manifest)
