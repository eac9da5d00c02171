"""`Twin`: all that is known of a rig from its logs."""

from dataclasses import dataclass, field
from typing import NamedTuple

from shred_common.arrays import Float64
from shred_runtime.bundle.archive import Bundle
from shred_twin.dynamics import Dynamics
from shred_twin.signals import Log, Signals


class Stretch(NamedTuple):
    """A part of a log, whose set points and excitation an episode replays."""

    log: Log
    before: Float64  # (inputs,): the scaled inputs with which the plant came to its first row


class SensorNoise(NamedTuple):
    """What the sensors add to each output, in its own units."""

    deviation: Float64
    resolution: Float64  # 0 where readings are not rounded


class Coverage(NamedTuple):
    """The lowest and highest values, (2, values), that the logs can speak for."""

    readings: Float64
    commands: Float64


class Stress(NamedTuple):
    """The most that a scenario adds to what was logged. The logged controller bears all of it."""

    load: Float64  # (controls,): added to what an actuator gives
    gain_error: float = 0.0
    delay: int = 0  # steps


class Margins(NamedTuple):
    """How far the rig may differ from every member of the twin before a loop no longer settles."""

    gain: float  # a factor, either way. 0 if the loop does not settle even as it is
    delay: int  # steps


NO_MARGINS = Margins(0.0, 0)


@dataclass(frozen=True)
class Twin:
    """An ensemble of models of a rig, with a clone of the controller that was logged on it.

    Attributes:
        members: Each was fitted without one part of the logs. Where they disagree, the logs do not tell.
        response_steps: Roughly how long the loop takes to respond.
        controller: The clone, as a bundle for the NumPy engine. None if the logs are of an open loop.
        margins: Those of the clone.
        clone_error: What it leaves of the logged commands, as a share of their spread.
        clone_cost_ratio: The clone's tracking error over that of the controller itself, and at least 1.
        reasons: Why the twin cannot be trusted. Empty if it can.
    """

    period_s: float
    signals: Signals
    members: list[Dynamics]
    stretches: list[Stretch]
    response_steps: int
    noise: SensorNoise
    coverage: Coverage
    stress: Stress
    controller: Bundle | None = None
    margins: Margins = NO_MARGINS
    clone_error: float = 0.0
    clone_cost_ratio: float = 1.0
    reasons: list[str] = field(default_factory=list)

    @property
    def trusted(self) -> bool:
        return not self.reasons

    @property
    def steps(self) -> int:
        """The length of an episode."""
        return max(stretch.log.rows for stretch in self.stretches)
