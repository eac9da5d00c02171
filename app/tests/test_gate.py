"""The release gate's rules, on made-up scores. `test_commands.py` takes a real bundle through it."""

from dataclasses import replace
from pathlib import Path

import pytest

from shred_edge.closed_loop.verdict import gate
from shred_runtime.bundle.archive import Bundle

STORED_BUNDLE = Path(__file__).parent / "formats/1/policy.shred"


def scores(cost_ratio=1.0, passed=True):
    return {"cost_ratio": cost_ratio, "passed": passed}


def measured_bundle(int8_deviation, int8_error):
    """A bundle as export has measured it, whose torch model has a validation error of 0.1."""
    bundle = Bundle.load(STORED_BUNDLE)
    manifest = bundle.manifest
    variants = {**manifest.variants, "int8": replace(manifest.variants["int8"], deviation=int8_deviation)}
    errors = {"torch": 0.1, "float32": 0.1, "int8": int8_error}
    return replace(bundle, manifest=replace(manifest, variants=variants, scores={"validation": errors}))


def test_a_bundle_fails_if_either_precision_does():
    assert gate.judge({"float32": scores(), "int8": scores()})["passed"]
    assert not gate.judge({"float32": scores(), "int8": scores(passed=False)})["passed"]


@pytest.mark.parametrize(
    ("deviation", "error", "cost_ratio", "harmless"),
    [
        (0.009, 0.101, 2.01, True),
        (0.011, 0.101, 2.01, False),
        (0.009, 0.103, 2.01, False),
        (0.009, 0.101, 2.03, False),
        (0.009, 0.101, None, True),
        (0.011, 0.101, None, False),
    ],
)
def test_auto_may_choose_int8_only_within_every_limit(deviation, error, cost_ratio, harmless):
    """A cost ratio of None stands for having no plant."""
    result = cost_ratio and gate.judge({"float32": scores(2.0), "int8": scores(cost_ratio)})

    manifest = gate.with_result(measured_bundle(deviation, error), result).manifest

    assert manifest.variants["int8"].harmless is harmless
    assert manifest.variants["float32"].harmless
    assert gate.stored_result(manifest) == result


def test_the_users_limit_can_fail_a_policy_but_never_pass_one():
    assert gate.passes_hil(scores(1.2), max_ratio=None)
    assert gate.passes_hil(scores(1.2), max_ratio=1.2)
    assert not gate.passes_hil(scores(1.2), max_ratio=1.1)
    assert not gate.passes_hil(scores(float("nan")), max_ratio=1.1)
    assert not gate.passes_hil(scores(1.2, passed=False), max_ratio=100)
