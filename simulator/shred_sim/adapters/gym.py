"""A Gymnasium environment with continuous actions as a plant, which users name as `gym:ID`."""

import hashlib
import logging
import math
import pickle
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shred_common.errors import InputError, ShredError
from shred_sim.adapters.observed import ObservedPlant
from shred_sim.adapters.source import PlantSource, import_extra
from shred_sim.code_hash import code_hash
from shred_sim.plant import Vector

PREFIX = "gym:"
DEFAULT_STEPS = 1000  # for an environment that was registered with no limit

log = logging.getLogger(__name__)


class GymState(NamedTuple):
    """What the environment's last call returned."""

    observation: Any
    reward: float = 0.0
    ended: bool = False


class GymPlant(ObservedPlant[GymState]):
    """One instance of an environment, for one episode. Its cost is minus the return.

    The sensors are the values of the observation, in order, named obs0, obs1 and so on.
    """

    def __init__(self, name: str, environment: Any) -> None:
        spaces = import_extra("gymnasium", "gym", name).spaces
        actions, observations = environment.action_space, environment.observation_space
        if not (isinstance(actions, spaces.Box) and np.issubdtype(actions.dtype, np.floating)):
            raise InputError(
                f"{name}: its action space is {actions}, and a policy gives continuous commands. "
                "Use an environment whose actions are a Box of floats."
            )
        if not (isinstance(observations, spaces.Box) and len(observations.shape) == 1):
            raise InputError(
                f"{name}: its observation space is {observations}, and a policy reads a row of numbers. "
                "Register it with a wrapper, such as FlattenObservation, that gives a Box of one dimension."
            )
        self._environment = environment
        super().__init__([f"obs{index}" for index in range(observations.shape[0])])
        self.control_size = math.prod(actions.shape)
        self.command_limits = list(
            zip(actions.low.ravel().tolist(), actions.high.ravel().tolist(), strict=True)
        )
        self.steps = environment.spec.max_episode_steps or DEFAULT_STEPS
        self.period_s = _period_s(environment.unwrapped) or 1.0

    def scenario(self, rng: np.random.Generator) -> Vector:
        return np.array([rng.integers(2**31)], float)

    def start(self, scenario: Vector) -> GymState:
        observation, _ = self._environment.reset(seed=int(scenario[0]))
        return GymState(observation)

    def expert_observation(self, state: GymState) -> Vector:
        return np.array(state.observation)

    def step(self, state: GymState, control: Vector) -> GymState:
        space = self._environment.action_space
        action = np.array(control, space.dtype).reshape(space.shape)
        observation, reward, terminated, truncated, _ = self._environment.step(action)
        return GymState(observation, np.asarray(reward, float).item(), bool(terminated or truncated))

    def cost(self, state: GymState) -> float:
        return -state.reward / self.period_s

    def has_ended(self, state: GymState) -> bool:
        return state.ended

    def end_episode(self) -> None:
        self._environment.close()


@dataclass(frozen=True)
class GymEnvironment(PlantSource):
    """An environment's entry in Gymnasium's registry. It is pickled, since a worker may lack it."""

    name: str
    folder: str  # in which a module of the user's own is looked for
    pickled_spec: bytes = field(repr=False)
    code: str  # a hash of the environment's own source

    @classmethod
    def named(cls, text: str) -> "GymEnvironment":
        """Find `gym:ID`, or `gym:MODULE:ID` after importing the module that registers it."""
        gymnasium, folder = import_extra("gymnasium", "gym", text), str(Path.cwd())
        _search_also(folder)
        try:
            with gymnasium.make(text.removeprefix(PREFIX)) as environment:
                spec, inner = environment.spec, environment.unwrapped
        except Exception as error:
            raise InputError(
                f"{text}: Gymnasium cannot make it ({type(error).__name__}: {error}). For an environment "
                "that a module of yours registers, write gym:MODULE:ID."
            ) from error
        if _period_s(inner) is None:
            log.warning("%s: states no time step, so the period is 1 s. Give it an attribute `dt`.", text)
        module = sys.modules.get(type(inner).__module__)
        source = Path(getattr(module, "__file__", None) or "")
        code = code_hash(source, source.read_bytes()) if source.suffix == ".py" else ""
        settings = hashlib.sha256(repr((spec.id, spec.max_episode_steps, _plain(spec.kwargs))).encode())
        cloudpickle = import_extra("cloudpickle", "gym", text)
        if module and module.__spec__ is None:  # it was run and not imported, as an expert's file is
            cloudpickle.register_pickle_by_value(module)
        pickled = cloudpickle.dumps(spec)
        return cls(text, folder, pickled, f"{code} {settings.hexdigest()[:8]}")

    def build(self, name: str, preset: str) -> GymPlant:
        gymnasium = import_extra("gymnasium", "gym", self.name)
        _search_also(self.folder)
        # The expert's file is run again for each episode, and may be the one that registers the environment.
        warnings.filterwarnings("ignore", ".*Overriding environment")
        with self.translate_user_errors():
            return GymPlant(self.name, gymnasium.make(pickle.loads(self.pickled_spec)))

    def version(self) -> str:
        return self.code

    @contextmanager
    def translate_user_errors(self) -> Iterator[None]:
        try:
            yield
        except ShredError:
            raise
        except Exception as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{last.filename}, line {last.lineno}"
            raise ShredError(f"{self.name}: {type(error).__name__}: {error} ({place}).") from error


def _period_s(environment: Any) -> float | None:
    """The time step, by the names that environments give it, or else by the rate of its pictures."""
    rate = environment.metadata.get("render_fps")
    for period_s in getattr(environment, "dt", None), getattr(environment, "tau", None), rate and 1 / rate:
        if isinstance(period_s, int | float | np.floating) and 0 < period_s < math.inf:
            return float(period_s)
    return None


def _plain(settings: dict[str, Any]) -> dict[str, Any]:
    """Those settings whose text is the same in every process, unlike that of an object with an address."""
    return {key: value for key, value in settings.items() if " at 0x" not in repr(value)}


def _search_also(folder: str) -> None:
    if folder not in sys.path:
        sys.path.append(folder)  # last, so that a file there cannot shadow a library
