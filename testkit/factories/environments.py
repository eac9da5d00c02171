"""Small Gymnasium environments, registered on import, and experts for them."""

from typing import ClassVar

import gymnasium
import numpy as np
from gymnasium import spaces


class Docking(gymnasium.Env):
    """Push a mass to the origin. Rewards are positive, and arriving ends the episode with a bonus.

    It refuses to be copied, stepped after its end, reset twice, or given an action outside its space.
    """

    dt = 0.1
    metadata: ClassVar = {"render_modes": []}

    def __init__(self, actions=None, observations=None):
        self.action_space = actions or spaces.Box(np.float32([-1, 0]), np.float32([1, 0.5]))
        self.observation_space = observations or spaces.Box(-np.inf, np.inf, (2,))
        self._state, self._ended = None, False

    def __reduce__(self):
        raise TypeError("it cannot be copied")

    def reset(self, *, seed=None, options=None):
        assert self._state is None, "it was reset twice"
        super().reset(seed=seed)
        self._state = np.float32([self.np_random.choice([-1, 1]) * self.np_random.uniform(0.5, 2), 0])
        return self._state.copy(), {}

    def step(self, action):
        assert action in self.action_space
        assert not self._ended
        push, brake = action
        self._state[1] += self.dt * (push - brake * self._state[1])
        self._state[0] += self.dt * self._state[1]
        self._ended = bool(abs(self._state).max() < 0.2)
        return self._state.copy(), 50.0 * self._ended + 0.01, self._ended, False, {}


def expert(observation):
    position, speed = observation
    return [-2 * position - 2.5 * speed, abs(speed)]


gymnasium.register("Docking-v0", Docking, max_episode_steps=80)
gymnasium.register("Switched-v0", Docking, kwargs={"actions": spaces.Discrete(2)})
gymnasium.register("Pictured-v0", Docking, kwargs={"observations": spaces.Box(0, 1, (8, 8))})
