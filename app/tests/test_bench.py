"""What `bench` reports, and its verdict. The times themselves belong in benchmarks/speed."""

from dataclasses import replace
from itertools import product

import pytest

from shred_runtime.timing import TimingStats, back_to_back
from testkit.factories.models import random_bundle


@pytest.fixture(scope="module")
def bundle():
    return random_bundle(hidden=8, decoder=(8,))[1]


def with_period(bundle, path, period_s):
    replace(bundle, manifest=replace(bundle.manifest, period_s=period_s)).write(path)
    return path


def test_it_times_every_engine_that_is_right_here(cli, bundle, tmp_path):
    result = cli.json("bench", with_period(bundle, tmp_path / "slow.shred", 60.0), "--seconds", 0.1)

    found = {(variant["engine"], variant["precision"]) for variant in result["variants"]}
    assert found == {
        *product(("c", "litert"), ("float32", "int8")),
        ("onnxruntime", "float32"),
        ("numpy", "float32"),
    }
    assert (result["engine"], result["precision"]) in found
    for times in (*result["at_period"].values(), *(variant["act"] for variant in result["variants"])):
        assert 0 < times["median"] <= times["p99"] <= times["worst"]
    assert result["fits"]


def test_a_period_that_no_machine_could_keep_fails(cli, bundle, tmp_path):
    path = with_period(bundle, tmp_path / "fast.shred", 1e-6)

    printed = cli("bench", path, "--engine", "numpy", "--seconds", 0.001, status=1).out

    assert "does NOT fit" in printed
    assert "litert" not in printed


def test_each_trial_keeps_its_own_times():
    stats = back_to_back({"short": lambda: 1.0, "long": lambda: 3.0}, 0.0)

    assert [times[:3] for times in stats.values()] == [(1, 1, 1), (3, 3, 3)]
    assert TimingStats.of(range(101)) == (50, 99, 100, 101)
