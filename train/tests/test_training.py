"""Training: what it learns, that it repeats and resumes exactly, and how it treats its data and settings."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import shred_edge
from shred_data.dataset import read_demonstrations, split
from shred_edge import InputError
from shred_train.fit import trainer
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.fit.sensor_dropout import with_gaps
from shred_train.fit.simulator import Rollout
from shred_train.model.windows import Kind, Windows
from shred_train.pipeline import train_run
from shred_train.run_folder import Run
from shred_train.settings import Settings, load_settings
from testkit.factories.logs import SMALL, episode, read_channels, trained, write_csv, write_logs
from testkit.factories.models import random_model

QUICK = {"sensors": ["a", "b"], "controls": ["u"], "epochs": 3, "rounds": 2, **SMALL}


def weights(run):
    with np.load(run / "arrays.npz") as arrays:
        return np.concatenate(
            [arrays[name].ravel() for name in arrays if name.startswith(("policy", "forec"))]
        )


@pytest.fixture
def logs(tmp_path):
    return write_logs(tmp_path / "logs")


def test_a_law_with_memory_is_learnt(tmp_path):
    unseen = write_csv(tmp_path / "unseen.csv", episode(seed=99))

    errors = shred_edge.evaluate(trained() / "policy.shred", unseen)["errors"]

    assert errors["u"]["relative_l2"] < 0.03
    assert errors["forecast"]["relative_l2"] < 0.04  # holding the last value gives 0.13


def test_the_seed_decides_everything(logs, tmp_path):
    for name, seed in (("first", 1), ("again", 1), ("other", 2)):
        shred_edge.train(logs, tmp_path / name, seed=seed, **QUICK)

    assert_array_equal(weights(tmp_path / "first"), weights(tmp_path / "again"))
    assert not np.allclose(weights(tmp_path / "first"), weights(tmp_path / "other"))


@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_an_interrupted_run_resumes_and_ends_as_if_left_alone(logs, tmp_path, monkeypatch, recipe):
    rate, updates = trainer.Stage.learning_rate, []

    def counting(stage, update):
        updates.append(update)
        if len(updates) == limit:
            raise KeyboardInterrupt
        return rate(stage, update)

    monkeypatch.setattr(trainer, "SAVE_EVERY_S", 0.0)
    monkeypatch.setattr(trainer.Stage, "learning_rate", counting)
    limit = None
    shred_edge.train(logs, tmp_path / "alone", recipe=recipe, **QUICK)
    total, limit = len(updates), len(updates) * 9 // 5
    with pytest.raises(KeyboardInterrupt):
        shred_edge.train(logs, tmp_path / "resumed", recipe=recipe, **QUICK)
    assert not (tmp_path / "resumed").exists()

    shred_edge.train(logs, tmp_path / "resumed", recipe=recipe, **QUICK)

    assert len(updates) < 2.1 * total
    assert_array_equal(weights(tmp_path / "resumed"), weights(tmp_path / "alone"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["alone", "logs", "resumed"]


def test_pod_and_scaling_never_see_the_held_out_episodes(tmp_path):
    """Each episode's control lies along an axis of its own, and its sensor at a level of its own."""
    for index in range(10):
        control = np.outer(np.linspace(1, 2, 8), np.eye(20)[index])
        np.savez(tmp_path / f"{index}.npz", sensors=np.full((8, 1), index**2), control=control, period=1)
    seen = sorted(int(part.path.stem) for part in split(read_demonstrations([tmp_path]), seed=0).train)

    shred_edge.train(tmp_path, tmp_path / "run", epochs=1, rounds=1, **SMALL)

    model = Run.load(tmp_path / "run").model
    assert list(np.flatnonzero(np.abs(model.bases["control"]).sum(axis=0) > 1e-6)) == seen
    assert model.manifest.scaling["offset"] == [np.mean(np.square(seen))]


def test_units_make_no_difference(tmp_path):
    """Pascals about an atmosphere, and a control in micro-units."""
    for name, scale, offset in (("plain", 1, 0), ("odd", [1, 10, 1e-3, 1e-6], [0, 101_325, 0, 0])):
        for seed in range(10):
            write_csv(tmp_path / name / f"{seed}.csv", episode(seed) * scale + offset)
    plain, odd = (
        shred_edge.train(tmp_path / name, tmp_path / f"{name}-run", **QUICK)["errors"]["u"]["relative_l2"]
        for name in ("plain", "odd")
    )

    assert odd == pytest.approx(plain, rel=0.25)


def test_windows_take_no_more_memory_than_their_rows():
    model, _ = random_model(window=500)
    windows = model.windows(np.zeros((10_000, 3)), np.zeros((10_000, 6)), Kind.CLEAN)

    assert windows.rows.untyped_storage().nbytes() == 4 * 3 * (10_000 + 500)
    assert windows.gather(windows.rows, windows.ends[:2]).shape == (2, 500, 3)


def test_a_window_never_reaches_into_the_episode_before():
    model, _ = random_model(window=3)
    first, second = (
        model.windows(np.full((4, 3), level), np.zeros((4, 6)), Kind.CLEAN) for level in (5.0, 7.0)
    )
    joined = Windows.join([first, second])

    expected = model.scaled(np.array([model.manifest.padding] * 2 + [[7.0] * 3]))
    assert_array_equal(joined.gather(joined.rows, joined.ends[4:5])[0], expected)


def test_gaps_are_filled_as_the_runtime_would_fill_them_and_keep_the_truth_as_target():
    model, _ = random_model(hidden=8, decoder=(8,))
    readings = 0.1 * np.random.default_rng(0).normal(size=(40, 3))
    whole = model.windows(readings, np.zeros((40, 6)), Kind.CLEAN)
    torch.manual_seed(0)

    gaps = with_gaps(model, Windows.join([whole] * 6))

    rows, truth = (series.view(6, -1, 3)[:, 5:] for series in (gaps.rows, gaps.readings))
    lost = (rows != truth).numpy()
    assert 0.2 < lost.mean() < 0.8
    assert not lost[:, 0].any()
    for filled, missing in zip(rows, lost, strict=True):
        forecasts = model.scaled(model.trace(np.where(missing, np.nan, readings))[1])
        assert_allclose(filled[missing], forecasts[missing], atol=1e-4)


class ScriptedSimulator:
    """A simulator whose costs are given, and whose second rollout diverges halfway."""

    def __init__(self, costs):
        self.costs, self.policies = list(costs), []

    def cost_ratio(self, model):
        self.policies.append(model.policy.lstm.weight_hh_l0.detach().clone())
        return self.costs.pop(0)

    def rollouts(self, model, number):
        for rows in (episode(50), episode(51) * np.where(np.arange(120) < 60, 1, 1e25)[:, None]):
            yield Rollout(rows[:, 1:3], rows[:, 1:3], {"u": rows[:, 3:]})


def test_the_cheapest_round_in_closed_loop_is_kept_and_training_stops_once_it_gains_nothing(logs, tmp_path):
    settings = replace(Settings().changed("test", QUICK), rounds=5)
    simulator = ScriptedSimulator([1.5, 1.1, 1.3, 1.0, 1.0])

    run = train_run(
        read_channels([logs], ["a", "b"], ["u"]), settings, CheckpointStore(tmp_path / "run", ""), simulator
    )

    assert [each["kept"] for each in run.summary["rounds"]] == [False, True, False]
    assert_array_equal(run.model.policy.lstm.weight_hh_l0.detach(), simulator.policies[1])


def test_a_round_that_scores_nan_is_not_kept_over_one_that_has_a_score(logs, tmp_path):
    settings = replace(Settings().changed("test", QUICK), rounds=3)
    simulator = ScriptedSimulator([np.nan, 1.1, np.nan])

    run = train_run(
        read_channels([logs], ["a", "b"], ["u"]), settings, CheckpointStore(tmp_path / "run", ""), simulator
    )

    assert [each["kept"] for each in run.summary["rounds"]] == [False, True, False]
    assert_array_equal(run.model.policy.lstm.weight_hh_l0.detach(), simulator.policies[1])
    assert json.dumps(run.scores(), allow_nan=False)  # as export writes them


def test_the_papers_recipe_leaves_sensors_unscaled_and_pads_with_zeros(logs, tmp_path):
    shred_edge.train(logs, tmp_path / "run", recipe="paper", **QUICK)

    run = Run.load(tmp_path / "run")
    assert (run.model.manifest.padding, run.model.manifest.scaling["scale"]) == ([0, 0], [1, 1])
    assert [each["epochs"] for each in run.summary["rounds"]] == [QUICK["epochs"]]
    assert not run.model.forecaster.carry.any()


def test_every_setting_has_a_rule_and_is_stored():
    with_gap = Settings(
        noise=0.1, resolution=0.1, bias=0.1, delay=1, gain_error=0.1
    )  # else they are left out
    assert with_gap.to_json() == asdict(with_gap)


def test_options_override_the_config_file(tmp_path):
    (tmp_path / "train.toml").write_text("window = 7\nseed = 3\n[ranks]\ncontrol = 5\n")

    settings = load_settings(tmp_path / "train.toml", {"window": 9, "seed": None})

    assert (settings.window, settings.seed, settings.ranks) == (9, 3, {"control": 5})


@pytest.mark.parametrize(
    ("line", "message"),
    [("windw = 3", 'Did you mean "window"'), ("window = 2.5", "whole number"), ("period = nan", "positive")],
)
def test_a_bad_setting_names_the_file_and_the_fix(tmp_path, line, message):
    (tmp_path / "train.toml").write_text(line)

    with pytest.raises(InputError, match=f"train.toml: .*{message}"):
        load_settings(tmp_path / "train.toml", {})


def test_a_damaged_or_newer_run_is_refused(tmp_path):
    described = json.loads((trained() / "run/run.json").read_text())
    for version, message in ((1, "damaged"), (3, "newer shred-edge")):
        (tmp_path / "run.json").write_text(json.dumps({**described, "format": version}))
        with pytest.raises(InputError, match=message):
            Run.load(tmp_path)


def test_a_policy_does_not_rely_on_the_level_of_a_jittered_sensor(logs, tmp_path):
    def response(**settings):
        shred_edge.train(logs, tmp_path / "run", **QUICK | {"rounds": 1, "epochs": 10}, **settings)
        model, readings = Run.load(tmp_path / "run").model, episode(seed=99)[:, 1:3]
        return np.abs(model.trace(readings + np.array([0.5, 0]))[0] - model.trace(readings)[0])[10:].mean()

    assert response(jitter={"a": 5}) < 0.2 * response()
    with pytest.raises(InputError, match='no sensor "c"'):
        response(jitter={"c": 1})
