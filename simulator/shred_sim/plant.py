"""The base classes from which a simulator is derived: `Plant`, and `Planner` for an open-loop expert."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from shred_common.errors import InputError, ShredError

Vector = NDArray[np.floating[Any]]
State = TypeVar("State")


class EpisodeFailure(ShredError):
    """A simulator crashed or hung. That ends its episode, and the job goes on."""


class Plant(ABC, Generic[State]):
    """A simulated system to control, together with the expert controller that a policy learns to imitate.

    The expert sees the whole state, and the policy only the sensors. Given a plant, `generate` makes
    training data, `train` has the expert correct the policy's own mistakes (DAgger), and `export`, `score`
    and `hil` test the closed loop. Name yours to them as "FILE.py:NAME", where NAME is a subclass, an
    instance, or a function that returns one. A class or function is called with no arguments, or with
    `preset` ("quick", "lab" or "paper") if it has an argument of that name. See `examples/cartpole.py`.

    A subclass must set `period_s`, `steps`, `sensors` and `control_size`, on the class or in `__init__`,
    and must implement `scenario`, `start`, `sense`, `step` and `cost`, and `expert` unless each job is
    given `--expert`. All else is optional. If the expert solves for a whole episode at once, derive from
    `Planner` instead.

    One episode runs like this::

        state = plant.start(plant.scenario(rng))
        for _ in range(plant.steps):
            reading = plant.sense(state)
            control = plant.expert(state)  # or the policy's command, from the readings alone
            state = plant.step(state, control)
            cost += plant.cost(state) * plant.period_s
            if plant.has_ended(state):
                break

    **A state** can be any object, since only the plant looks inside. It may be a simulator that only
    goes forward, which `step` changes and returns: a state is never copied, nor used again after its step.

    **An expert may keep memory on `self`**, such as an integrator. It is asked once a step, in order, and
    each episode gets a new plant: your file is run again, with the single-file modules beside it that it
    imports. Packages are imported only once, so keep no such memory in their globals.

    **Units** are yours to choose, except that time is in seconds. Readings and commands are scaled for
    training automatically, and a deployed policy takes and gives them in the plant's units.

    **Errors.** Loading a plant checks the four required attributes, calls `scenario`, `start` and `sense`,
    asks the expert once (unless it is a `Planner`), and takes a step. A failure there raises `InputError`.
    An exception during an episode becomes a `ShredError` that names the line in your file; `generate`
    finishes the other episodes before it raises.

    Attributes:
        period_s: Required. Seconds between two commands, above 0.
        steps: Required. Commands in one episode, at least 2.
        sensors: Required. A list or tuple of distinct names, in the order of `sense`'s values.
        control_size: Required. The number of values in one command.
        command_limits: The lowest and highest of each value of a command, such as `[(0, 100), (-1, 1)]`.
            The expert's commands are cut to them, and a trained policy never goes beyond them.
        episodes: How many clean and how many disturbed episodes `generate` makes by default. In a
            disturbed episode noise is added to the expert's commands, so that it shows how to recover.
        disturbance: The strongest such noise, in standard deviations of each POD mode (principal component)
            of the commands in the clean episodes. Each episode draws its strength between 0 and this.
        training: Training settings that suit this plant, such as `{"window": 20}`. They replace the usual
            defaults, and the user's own settings replace them.
        reusable: Set it to True if the plant is slow to build, and keeps nothing from one episode to the
            next. Each process then builds it once, and not once for each episode.
    """

    period_s: float
    steps: int
    sensors: Sequence[str]
    control_size: int
    command_limits: Sequence[tuple[float, float]] = ()
    episodes = (80, 160)
    disturbance = 0.3
    training: Mapping[str, Any] = {}
    reusable = False

    @abstractmethod
    def scenario(self, rng: np.random.Generator) -> Vector:
        """Draw the parameters of one episode, such as its initial condition, as a 1-D array of fixed length.

        All of an episode's randomness must come from `rng`: a scenario is drawn again wherever it is needed,
        so that the policy, the expert and no control are compared on the same episode.
        """

    @abstractmethod
    def start(self, scenario: Vector) -> State:
        """Return the state at time 0, for an array from `scenario` or `landmarks`."""

    @abstractmethod
    def sense(self, state: State) -> Vector:
        """Return one finite reading of each sensor, with shape (len(sensors),)."""

    def expert(self, state: State) -> Vector:
        """Return the command that the policy should learn to give in this state, with shape (control_size,).

        The expert is also asked about states off its own path, which noise or the policy has led to.
        """
        raise InputError(
            f"{type(self).__name__} has no expert. Define its method `expert`, or give --expert FILE.py:NAME."
        )

    def expert_observation(self, state: State) -> Any:
        """Return what an expert that is named with `--expert` is shown, by default the readings."""
        return self.sense(state)

    @abstractmethod
    def step(self, state: State, control: Vector) -> State:
        """Return the state `period_s` later, with the command `control` (control_size,) held throughout.

        The command may be far from the expert's, and is zero for the uncontrolled baseline.
        If the simulation then blows up, let `cost` overflow and do not raise.
        """

    @abstractmethod
    def cost(self, state: State) -> float:
        """Return the cost per second in this state: lower is better, and minus a reward will do.

        An episode's cost is the sum over the state after each step, times `period_s`. To charge for the
        command too, store it in the state. A cost of NaN, or of 1e30 or more, ends the episode as diverged.
        """

    def has_ended(self, state: State) -> bool:
        """Return whether the episode is over before its `steps`. The rest of it then costs nothing."""
        return False

    def end_episode(self) -> None:
        """Release whatever `start` took, such as a simulator's process. Called however the episode ends."""

    def effort(self, control: Vector) -> float:
        """Return a command's effort per second, by default its sum of squares. It is only reported."""
        return float(np.sum(np.square(control)))

    def measures(self, state: State) -> dict[str, float]:
        """Return quantities such as drag, whose means over an episode are reported beside the cost.

        Called on the state after each step. Return the same names every time.
        """
        return {}

    def fields(self, state: State) -> dict[str, Vector]:
        """Return arrays that the policy should learn to estimate from its readings, beside the command.

        Return the same names and sizes for every state. Each array is flattened, and must be finite. Do not
        use the names "sensors" or "control".
        """
        return {}

    def points(self) -> dict[str, Vector]:
        """Return where the values of "control" or of a field lie in the plane, so that they can be drawn.

        Each array has shape (points, 2). Its field has one value for each point, or else two components
        for each, interleaved: x, y, x, y.
        """
        return {}

    def landmarks(self) -> Sequence[Vector]:
        """Return scenarios that reports should always show, such as those of a publication."""
        return []

    def mirror(self, state: State, control: Vector) -> tuple[State, Vector] | None:
        """Return the image of a state and its command under a symmetry of the plant, or None if it has none.

        `generate` then writes each episode's mirror image too, which doubles the data with no further solve.
        The dynamics and the expert must both have the symmetry. Return an image for every state or for none.
        """
        return None


class Planner(Plant[State]):
    """A plant whose expert is open loop: it solves for the rest of the episode at once.

    Implement `plan` in place of `expert`; the rest of `Plant`'s contract is the same. A plan is followed
    for as long as its commands are the ones applied, and is made anew after any other command. By default,
    training does not ask a planner to label the policy's own episodes, which would take a solve a step.

    Attributes:
        kicks: The number of steps in a disturbed episode at which noise is added to the planned command,
            including step 0. Each costs one more call of `plan`.
    """

    kicks = 2

    @abstractmethod
    def plan(self, state: State, steps: int, guess: Vector | None) -> Vector:
        """Return the best commands for the next `steps` periods, with shape (steps, control_size).

        Args:
            state: The state in which the first command is applied.
            steps: The periods left in the episode, from 1 to `self.steps`.
            guess: A warm start of the result's shape, which may be ignored: the rest of the last plan, or
                the plan for a nearby scenario. None if there is neither.

        Raises:
            Exception: Raise any if the solve fails. `generate` reports the episode, and makes the others.
        """

    def expert(self, state: State) -> Vector:
        """Return the first command of a new plan for a whole episode's length."""
        return np.asarray(self.plan(state, self.steps, None)[0])
