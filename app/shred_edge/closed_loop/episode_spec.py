"""One episode of a plant to try."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from shred_sim import rollout
from shred_sim.faults import Fault, Injector, Sample
from shred_sim.plant import Vector
from shred_sim.registry import EpisodeSeed, PlantSpec


@dataclass(frozen=True)
class EpisodeSpec:
    """It holds only what can be sent to another process."""

    spec: PlantSpec
    draw: EpisodeSeed
    landmark: tuple[float, ...] | None = None  # a scenario to take, in place of the draw's
    steps: int | None = None

    def scenario(self) -> Vector:
        drawn = self.spec.build().scenario(self.draw.rng("scenario"))
        return np.asarray(drawn if self.landmark is None else self.landmark)

    def driver(self, policy: Callable[[Vector], Vector], faults: Sequence[Fault]) -> rollout.Driver:
        return self.stamped_driver(lambda sample: policy(sample.values), faults)

    def stamped_driver(self, policy: Callable[[Sample], Vector], faults: Sequence[Fault]) -> rollout.Driver:
        """For a policy that is told which step each reading is from."""
        injector = Injector(faults, self.spec.build().period_s, self.draw.rng("faults"))
        return lambda _, reading: policy(injector(reading))

    def score(self, drive: rollout.Driver) -> rollout.Outcome:
        with self.spec.translate_user_errors():
            return rollout.score(self.spec.build(), self.scenario(), drive, self.steps)
