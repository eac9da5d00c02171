"""The release gate: every rule that decides whether a policy is fit to put on a rig.

A policy passes if it never diverges, and costs less than no control. `export` applies that rule to each
precision, on scenarios that training never saw, and stores the result in the bundle. `flash` refuses a bundle
that failed. `hil` applies the same rule over real links, with the user's own limit on the cost if there is
one. That rule is only the least that is asked: `assessment` says whether the loop is good. The gate also
decides whether int8 is accurate enough for `--precision auto` to choose it.

This module only judges, and `evaluator` runs the episodes. So it works in the plain install, as `flash` must.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace

from shred_common.errors import ShredError
from shred_edge.closed_loop.results import Assessment, ClosedLoopScores, Driver, GateResult, VerdictName
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import Manifest

GATE_EPISODES = 10

# A precision is "harmless", so that `auto` may choose it, while it stays within all three limits.
MAX_DEVIATION = 0.01  # from torch's output, as a relative L2 error on validation episodes
MAX_ERROR_RISE = 1.02  # its error against the demonstrations, over torch's
MAX_COST_RISE = 1.01  # its closed-loop cost, over float32's

log = logging.getLogger(__name__)


def passes(cost: Mapping[Driver, float], diverged: bool) -> bool:
    """Whether a policy with these mean costs passes. `diverged` says that it did so in some episode.

    The costs alone would not do: a plant left uncontrolled may diverge sooner, and so cost even more.
    """
    return cost["policy"] < cost["uncontrolled"] and not diverged


def passes_hil(scores: ClosedLoopScores, max_ratio: float | None) -> bool:
    """Whether a policy passes a hardware-in-the-loop test.

    `max_ratio` is the user's limit on the cost, as a multiple of the expert's.
    """
    return scores["passed"] and (max_ratio is None or scores["cost_ratio"] <= max_ratio)


def judge(precisions: dict[str, ClosedLoopScores]) -> GateResult:
    """Pass a bundle only if each of its precisions passes, since the user may choose any of them."""
    return {"passed": all(scores["passed"] for scores in precisions.values()), "precisions": precisions}


def worst_precision(result: GateResult) -> str:
    precisions = result["precisions"]
    return max(precisions, key=lambda name: (not precisions[name]["passed"], precisions[name]["cost_ratio"]))


def with_result(bundle: Bundle, result: GateResult | None, assessment: Assessment | None = None) -> Bundle:
    """Return the bundle with the gate's result stored in it, and each precision marked as harmless or not.

    `result` is None where there is no plant, and then only the offline errors count.
    """
    manifest = bundle.manifest
    variants = {
        precision: replace(variant, harmless=_is_harmless(precision, manifest, result))
        for precision, variant in manifest.variants.items()
    }
    scores = {**manifest.scores, "closed_loop": result}
    if assessment:
        scores["assessment"] = assessment
    return replace(bundle, manifest=replace(manifest, variants=variants, scores=scores))


def _is_harmless(precision: str, manifest: Manifest, result: GateResult | None) -> bool:
    errors = manifest.scores["validation"]
    matches_torch = manifest.variants[precision].deviation <= MAX_DEVIATION
    accurate = matches_torch and errors[precision] <= MAX_ERROR_RISE * errors["torch"]
    if result is None:
        return accurate
    scores = result["precisions"]
    return accurate and scores[precision]["cost_ratio"] <= MAX_COST_RISE * scores["float32"]["cost_ratio"]


def stored_result(manifest: Manifest) -> GateResult | None:
    """Return the result that `export` stored, or None if no plant has put this policy through the gate."""
    result: GateResult | None = manifest.scores.get("closed_loop")
    return result


def stored_assessment(manifest: Manifest) -> Assessment | None:
    assessment: Assessment | None = manifest.scores.get("assessment")
    return assessment


def stored_verdict(manifest: Manifest) -> VerdictName:
    """The verdict at export. A bundle from before there were verdicts can only have failed."""
    if assessment := stored_assessment(manifest):
        return assessment["verdict"]
    result = stored_result(manifest)
    return "fail" if result and not result["passed"] else "unknown"


def check_releasable(bundle: Bundle, force: bool) -> None:
    """Raise ShredError if the bundle failed the gate, unless `force`. Warn if it has not passed."""
    result, assessment = stored_result(bundle.manifest), stored_assessment(bundle.manifest)
    reasons = (
        " ".join(assessment["reasons"]) if assessment else "It diverges, or is no better than no control."
    )
    if result is None:
        log.warning("%s: has no closed-loop score. Start with tight limits.", bundle.path)
    elif not result["passed"]:
        if not force:
            raise ShredError(
                f"{bundle.path}: FAILED the closed-loop gate. {reasons} "
                "Do not put it on a rig. To flash it all the same, add --force."
            )
        log.warning("%s: failed its closed-loop gate, and is flashed all the same.", bundle.path)
    elif assessment and assessment["verdict"] == "fail":
        log.warning(
            "%s: has the closed-loop verdict `fail`. %s Start with tight limits.", bundle.path, reasons
        )
