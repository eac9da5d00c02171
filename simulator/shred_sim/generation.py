"""Demonstrations from a plant's expert: clean ones, and disturbed ones that show how to recover.

In a disturbed episode the applied control is the expert's plus noise, while the label stays the expert's
answer for the state reached (DART, Laskey et al. 2017). Clean episodes never show a mistake.
"""

from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from shred_bridge.errors import ShredError
from shred_sim.catalogue import Draw, PlantSpec
from shred_sim.parallel import in_parallel
from shred_sim.plant import Plant, Vector
from shred_sim.rollout import Driver, expert, label, play
from shred_train.npz_files import read_npz, write_episode
from shred_train.pod import PodFit

PATTERN = "episode-*.npz"
STRONGEST_NOISE = 0.3  # standard deviations of each POD mode of the control
SURVEYED = 20  # clean episodes from which those modes are found


def generate(spec: PlantSpec, folder: Path, clean: int, disturbed: int, seed: int) -> list[Path]:
    draws = [Draw("demonstrate", seed, index) for index in range(clean + disturbed)]
    paths = list(in_parallel(partial(_demonstrate, spec, folder, None), draws[:clean], "Clean episodes"))
    if disturbed:
        work = partial(_demonstrate, spec, folder, Disturbance.like(paths))
        paths += in_parallel(work, draws[clean:], "Disturbed episodes")
    return paths


def _demonstrate(spec: PlantSpec, folder: Path, noise: "Disturbance | None", draw: Draw) -> Path:
    plant = spec.build()
    scenario = plant.scenario(draw.rng("scenario"))
    drive = expert(plant) if noise is None else noise.driver(plant, draw.rng("noise"))
    arrays = label(plant, play(plant, scenario, drive))
    if len(arrays.get("sensors", ())) < plant.steps:
        raise ShredError(
            f"{spec.name}: diverged under its expert, in the scenario {scenario}. Check the plant."
        )
    path = folder / PATTERN.replace("*", f"{draw.index:05d}")
    origin = {"plant": asdict(spec), "seed": draw.seed, "disturbed": noise is not None}
    write_episode(
        path, arrays, sensors=plant.sensors, period_s=plant.period_s, points=plant.points(), origin=origin
    )
    return path


@dataclass(frozen=True)
class Disturbance:
    first: Vector  # the mean of the expert's first commands
    shapes: Vector  # the control's POD modes, each scaled by its standard deviation: (modes, size)

    @classmethod
    def like(cls, paths: list[Path]) -> "Disturbance":
        controls = [read_npz(path)[0].controls["control"] for path in paths]
        fit = PodFit(controls[0].size)
        for control in controls[:SURVEYED]:
            fit.add(control.load())
        modes = fit.finish(energy=0.9999).modes
        coefficients = np.array([control.load() @ modes.T for control in controls])
        return cls(coefficients[:, 0].mean(axis=0) @ modes, coefficients.std(axis=(0, 1))[:, None] * modes)

    def driver(self, plant: Plant[Any], rng: np.random.Generator) -> Driver:
        """It starts as a policy must, knowing nothing of the scenario. Then it adds noise to the expert."""
        strength, opening = rng.uniform(0, STRONGEST_NOISE), [self.first]

        def drive(state: Any, _: Vector) -> Vector:
            command = opening.pop() if opening else plant.expert(state)
            return command + strength * rng.standard_normal(len(self.shapes)) @ self.shapes

        return drive
