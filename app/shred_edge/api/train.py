"""Training as one call. Where the data came from a plant, that plant judges and extends it."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from shred_common.atomic import check_replaceable
from shred_common.text_files import read_toml
from shred_data.dataset import common_period, read_demonstrations
from shred_edge.api.paths import as_paths
from shred_edge.api.save_run import save_run
from shred_edge.closed_loop.plant_lookup import episodes_plant, stored_user_plant
from shred_edge.closed_loop.training_simulator import PlantSimulator
from shred_sim.plant import Planner
from shred_sim.registry import PlantSpec
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.pipeline import describe_job, train_run
from shred_train.run_folder import RUN_FILE
from shred_train.settings import Settings, load_settings


def train(
    data: str | PathLike[str] | Sequence[str | PathLike[str]],
    out: str | PathLike[str],
    *,
    config: str | PathLike[str] | None = None,
    plant: str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Train on these files and folders, write the run folder `out`, and return its scores.

    `settings` are the keys of the config file, such as `window=50`, and override it.
    `plant` is "FILE.py:NAME", for your own plant to judge the policy and to label its mistakes.
    """
    chosen, out = load_settings(Path(config) if config else None, settings), Path(out)
    check_replaceable(out, RUN_FILE)
    episodes = read_demonstrations(as_paths(data), chosen)
    spec = episodes_plant(episodes, common_period(episodes, chosen.period), plant)
    if spec:
        given = {key for key, value in settings.items() if value is not None}
        chosen = _suited(chosen, spec, given.union(read_toml(Path(config)) if config else ()))
    simulator = PlantSimulator(spec, chosen.seed, len(episodes)) if spec else None
    job = describe_job(episodes, chosen) + (f"{spec.described} {spec.digest()}" if spec else "")
    checkpoints = CheckpointStore(out, job)
    described = spec.described if spec else stored_user_plant(episodes)
    run = train_run(episodes, chosen, checkpoints, simulator, described)
    return save_run(run, out, checkpoints)


def _suited(settings: Settings, spec: PlantSpec, given: set[str]) -> Settings:
    """With the plant's own defaults, for the keys that the user has not given."""
    plant = spec.build()
    # To label a rollout, a planner would have to solve again at every step.
    defaults = {"relabel": not isinstance(plant, Planner), **plant.training}
    return settings.changed(spec.name, {key: value for key, value in defaults.items() if key not in given})
