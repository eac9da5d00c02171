"""The description of one simulated episode, from which any process can run it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shred_sim import rollout
from shred_sim.faults import Fault, Injector, Sample
from shred_sim.plant import Plant, Vector
from shred_sim.registry import EpisodeSeed, PlantSpec
from shred_sim.rig_gap import EpisodeGap


@dataclass(frozen=True)
class EpisodeSpec:
    """A plant, a scenario and a length. It holds no built plant, so that it can be sent to a worker."""

    plant: PlantSpec
    seed: EpisodeSeed  # draws the scenario and the faults
    landmark: tuple[float, ...] | None = None  # a fixed scenario, in place of the drawn one
    steps: int | None = None  # None: the plant's own length

    def scenario(self, plant: Plant[Any] | None = None) -> Vector:
        """Draw the episode's parameters. Pass the plant that will run it, in case that keeps any of them."""
        drawn = (plant or self.plant.for_episode()).scenario(self.seed.rng("scenario"))
        return np.asarray(drawn if self.landmark is None else self.landmark)

    def driver(self, policy: Callable[[Vector], Vector], faults: Sequence[Fault]) -> rollout.Driver:
        """Wrap a function from reading to command, so that its readings suffer these faults."""
        return self.stamped_driver(lambda sample: policy(sample.values), faults)

    def stamped_driver(self, policy: Callable[[Sample], Vector], faults: Sequence[Fault]) -> rollout.Driver:
        """Do as `driver` does, for a policy that is also told which step each reading is from."""
        injector = Injector(faults, self.plant.build().period_s, self.seed.rng("faults"))
        return lambda _state, reading: policy(injector(reading))

    def score(self, driver: rollout.Driver, plant: Plant[Any] | None = None) -> rollout.Outcome:
        """Run the episode under this driver, and return its costs. An expert's driver brings its `plant`."""
        plant = plant or self.plant.for_episode()
        with self.plant.translate_user_errors():
            return rollout.score(plant, self.scenario(plant), driver, self.steps, self._gap(plant))

    def play(self, driver: rollout.Driver, plant: Plant[Any]) -> Iterator[rollout.Transition]:
        """Run the episode on a plant from `for_episode`, as far as its steps are asked for."""
        return rollout.play(plant, self.scenario(plant), driver, self.steps, self._gap(plant))

    def _gap(self, plant: Plant[Any]) -> EpisodeGap | None:
        return self.plant.gap.draw(self.seed.rng("gap"), plant.control_size) if self.plant.gap else None
