"""Leave out the labels of an incumbent that wound up while the policy drove.

An integrator that is not in control sums an error that it cannot remove, and drifts to a command that it
would never have given. A controller without one is right however far it is from the policy, and those labels
are the most useful of all. So how much drift is allowed depends on whether the expert integrates.
"""

import logging
from collections.abc import Container, Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from shred_data.episode import Episode

# The gap between the incumbent and what was applied is averaged over some steps. It then shows windup once it
# passes a share of the range of the commands that the incumbent gave while it drove.
INTEGRATING_STEPS, INTEGRATING_SHARE = 20, 0.15
OTHER_STEPS, OTHER_SHARE = 100, 1.0
MIN_STEPS = 3

log = logging.getLogger(__name__)


def before_windup(episodes: Sequence[Episode], integrating: Container[str]) -> list[Episode]:
    """Cut each episode of a shared rig where its incumbent began to wind up. Other episodes stay whole."""
    ranges = {name: _driving_range(episodes, name) for name in episodes[0].controls}
    kept = []
    for episode in episodes:
        steps = len(episode.readings)
        for name in episode.applied if episode.origin.get("incumbent") else ():
            window, share = (
                (INTEGRATING_STEPS, INTEGRATING_SHARE) if name in integrating else (OTHER_STEPS, OTHER_SHARE)
            )
            gap, most = episode.controls[name].load() - episode.applied[name].load(), 2 * ranges[name]
            gap = gap.clip(-most, most)  # so that the last few steps of a fall cannot pass for a drift
            drifted = (
                abs(uniform_filter1d(gap, window, axis=0, mode="constant")) > share * ranges[name]
            ).any(axis=1)
            if drifted.any():
                steps = min(steps, max(int(drifted.argmax()) - window // 2, 0))
        if steps < len(episode.readings):
            log.warning(
                "%s: the incumbent wound up while it was not driving, so the last %d of %d steps are left "
                "out. Have it track what is applied, or hand over for shorter spells.",
                episode.label,
                len(episode.readings) - steps,
                len(episode.readings),
            )
            episode = episode.head(steps)
        kept += [episode] if steps >= MIN_STEPS else []
    return kept


def _driving_range(episodes: Sequence[Episode], name: str) -> float:
    """The range of what the plant got in any episode, which windup cannot have widened."""
    given = [{**episode.controls, **episode.applied}[name].load() for episode in episodes]
    return float(max(each.max() for each in given) - min(each.min() for each in given)) or np.inf
