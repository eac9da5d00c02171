"""Running a twin along a log, given only the log's first rows and what was fed into the rig from outside."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shred_common.arrays import Float64
from shred_twin.dynamics import MAX_OUTPUT, Dynamics
from shred_twin.least_squares import minimise
from shred_twin.plant import logged_controller
from shred_twin.signals import Log, Signals
from shred_twin.twin import Twin

MAX_START_ROWS = 50  # from which the inputs before a log are estimated
STEP, MAX_STEP_OUTPUT, STEP_RESPONSES = 0.3, 4.0, 15  # in standard deviations, and in response times
WARM_UP_SHARE, WARM_UP_RESPONSES = (
    0.049,
    10,
)  # of a log, and of response times: the less gives the first state


class Replay(NamedTuple):
    """A log after its warm-up, and each member's simulation of that part."""

    measured: Log
    members: Sequence[Log]

    @property
    def simulated(self) -> Log:
        """The twin's answer: the median of its members."""
        return Log(*(np.median(arrays, axis=0) for arrays in zip(*self.members, strict=True)))


def inputs_before(dynamics: Dynamics, signals: Signals, log: Log) -> Float64:
    """Estimate the inputs with which the plant came to a log's first row, from its first few rows."""
    head = log.part(0, min(MAX_START_ROWS, log.rows // 10) + 2)
    outputs, inputs = signals.model_outputs(head.readings), signals.model_inputs(head.applied, head.readings)

    def residuals(sets: Float64) -> Float64:
        pasts = [dynamics.along(outputs, inputs, before) for before in sets]
        missed = [dynamics.step(past, inputs).outputs[:-1] - outputs[1:] for past in pasts]
        return np.hstack([np.reshape(missed, (len(sets), -1)), 1e-4 * (sets - inputs[0])])

    return minimise(residuals, inputs[0], 10)[0]


def free_run(twin: Twin, log: Log) -> Replay | None:
    """Drive each member with the logged commands. None if most of them diverge, as an unstable plant must."""
    replay = _replay(twin, log, None)
    return None if diverged(twin.signals, replay.simulated) else replay


def closed_loop(twin: Twin, log: Log, clone_alone: bool = False) -> Replay:
    """Drive each member with the logged control law, given the log's set points and added excitation.

    What the clone leaves of the logged commands, such as dither, counts as excitation. With `clone_alone`
    only its level does, which is what an integrator had summed before the log began.
    """
    unexplained = unexplained_commands(twin, log)
    if clone_alone:
        unexplained[:] = np.median(unexplained, axis=0)
    return _replay(twin, log, unexplained)


def unexplained_commands(twin: Twin, log: Log) -> Float64:
    """The logged commands, less what the clone gives for the logged readings."""
    return log.commands - np.array(list(map(logged_controller(twin), log.readings)), np.float64)


def step_responses(twin: Twin) -> list[Float64]:
    """For each command, what a step in it adds to the outputs, for each unit: (members, steps, outputs)."""
    signals, responses = twin.signals, []
    inputs, outputs = len(twin.stretches[0].before), signals.reading.scale[signals.outputs]
    for control, unit in enumerate(signals.command.scale):
        pair, runs = STEP * np.outer([0, 1], np.eye(inputs)[control]), []
        for member in twin.members:
            pasts = [member.at_rest(np.zeros((2, len(outputs))), 0 * pair)]
            for _ in range(min(STEP_RESPONSES * twin.response_steps, twin.steps)):
                pasts.append(member.step(pasts[-1], pair))
            runs.append([past.outputs for past in pasts])
        inside = max(int((np.abs(runs).max(axis=(0, 2, 3)) < MAX_STEP_OUTPUT).cumprod().sum()), 2)
        responses.append(np.diff(runs, axis=2)[:, :inside, 0] * outputs / (STEP * unit))
    return responses


def diverged(signals: Signals, run: Log) -> bool:
    return not abs(signals.model_outputs(run.readings)).max() < 0.99 * MAX_OUTPUT


def _replay(twin: Twin, log: Log, unexplained: Float64 | None) -> Replay:
    warm_up = min(int(WARM_UP_SHARE * log.rows), WARM_UP_RESPONSES * twin.response_steps)
    runs = [_run(twin, member, log, unexplained, warm_up) for member in twin.members]
    return Replay(log.part(warm_up), [run.part(warm_up) for run in runs])


def _run(twin: Twin, member: Dynamics, log: Log, unexplained: Float64 | None, warm_up: int) -> Log:
    signals, run = twin.signals, Log(*(array.copy() for array in log))
    outputs, excitation = signals.reading.pick(signals.outputs), log.applied - signals.limited(log.commands)
    controller = None if unexplained is None else logged_controller(twin)
    past = member.at_rest(signals.model_outputs(log.readings[0]), inputs_before(member, signals, log))
    for step, (reading, command, applied) in enumerate(zip(*run, strict=True)):
        if step < warm_up:
            past = past._replace(outputs=signals.model_outputs(reading))
        reading[signals.outputs] = outputs.unscaled(past.outputs)
        if controller and unexplained is not None:
            command[:] = controller(reading) + unexplained[step]
            applied[:] = signals.limited(signals.limited(command) + excitation[step])
        past = member.step(past, signals.model_inputs(applied, reading))
    return run
