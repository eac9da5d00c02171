"""Episodes in which the rig changes under a policy, for the warning that should follow."""

import numpy as np

from shred_edge.closed_loop.episode_spec import EpisodeSpec
from shred_edge.closed_loop.policies import PolicyUnderTest, SupervisedPolicy
from shred_runtime.observers.base import TickReport
from shred_runtime.observers.mismatch import MismatchMonitor
from shred_sim.faults import Drop
from shred_sim.registry import EpisodeSeed

FAULTS = ("reversed actuator", "dead actuator", "swapped sensors", "unseen load")
LOAD = 0.2  # of the first command's range in training


def steps_to_warning(bundle, spec, seed, index, fault=None, steps=None, drop=0.0):
    """The steps from the fault, or from the start if there is none, to the first warning. None if none came.

    A fault is of the first control, or swaps the first two sensors.
    """
    episode, plant = EpisodeSpec(spec, EpisodeSeed("test", seed, index), steps=steps), spec.for_episode()
    policy = SupervisedPolicy(PolicyUnderTest(bundle, "litert", "float32").runner())
    monitor, manifest = MismatchMonitor(policy.supervisor), bundle.manifest
    onset, first = plant.steps // 3 if fault else 0, slice(manifest.controls[0].size)
    low, high = (manifest.limits["controls"][end][0] for end in ("low", "high"))
    gain, offset = {
        "reversed actuator": (
            -1,
            low + high,
        ),  # about the middle of its range, as a valve that acts backwards
        "dead actuator": (0, 0),
        "unseen load": (1, (-1) ** index * LOAD * (high - low)),
    }.get(fault, (1, 0))

    def changed(sample):
        is_changed = len(policy.ticks) >= onset
        if is_changed and fault == "swapped sensors":
            sample = sample.with_values(np.concatenate([sample.values[1::-1], sample.values[2:]]))
        command = policy(sample).astype(float)
        monitor.on_tick(TickReport(sample.step, policy.ticks[-1]))
        command[first] = gain * command[first] + offset if is_changed else command[first]
        return command

    for _ in episode.play(episode.stamped_driver(changed, [Drop(drop)]), plant):
        if monitor.onsets_s:
            return round(monitor.onsets_s[0] / manifest.period_s) - onset
    return None
