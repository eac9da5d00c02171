"""Scoring a twin on logs that it never saw, and the reasons for which it may not be trusted."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from shred_common.arrays import Float64
from shred_twin.identify.replay import Replay, closed_loop, free_run, unexplained_commands
from shred_twin.signals import Log, Signals
from shred_twin.twin import Twin

MIN_CLOSED_LOOP_R2, MIN_FREE_RUN_R2 = 0.7, 0.8
MIN_GAIN_MARGIN = 1.1  # of the logged controller, on the twin
MIN_INDEPENDENCE = 0.1  # the weakest direction in which the inputs moved, as a share of the strongest
NOISE_MULTIPLE = 6  # a move counts if it is this much larger than the sensor's noise

Scores = dict[str, float | None]  # by reading or control. None where there is nothing to measure


@dataclass(frozen=True)
class Judgement:
    """A twin's runs along the test logs. A list is empty if the plant is unstable, or the loop was open."""

    signals: Signals
    free_runs: list[Replay]
    closed_loops: list[Replay]

    @classmethod
    def of(cls, twin: Twin, logs: Sequence[Log]) -> "Judgement":
        free_runs = [run for log in logs if (run := free_run(twin, log))]
        closed_loops = [closed_loop(twin, log) for log in logs] if twin.controller else []
        return cls(twin.signals, free_runs if len(free_runs) == len(logs) else [], closed_loops)

    @property
    def free_run_rmse(self) -> Scores:
        return _scores(self.free_runs, self.signals.names(self.signals.outputs), self._outputs, _rmse)

    @property
    def free_run_r2(self) -> Scores:
        return _scores(self.free_runs, self.signals.names(self.signals.outputs), self._outputs, _r2)

    @property
    def closed_loop_r2(self) -> Scores:
        return _scores(self.closed_loops, self.signals.names(self.signals.outputs), self._outputs, _r2)

    @property
    def tracking_error_r2(self) -> Scores:
        names = self.signals.names(self.signals.tracked)
        return _scores(self.closed_loops, names, lambda log: self.signals.errors(log.readings), _r2)

    @property
    def command_r2(self) -> Scores:
        return _scores(self.closed_loops, self.signals.controls, lambda log: log.commands, _r2)

    def reasons(self) -> Iterator[str]:
        """Yield a sentence for each score that is too low."""
        if self.closed_loops:
            least, setting = MIN_CLOSED_LOOP_R2, "In closed loop on unseen logs"
            groups = {
                "reading": self.closed_loop_r2,
                "tracking error of": self.tracking_error_r2,
                "command": self.command_r2,
            }
        elif self.free_runs:
            least, setting, groups = (
                MIN_FREE_RUN_R2,
                "Running free on unseen logs",
                {"reading": self.free_run_r2},
            )
        else:
            yield "It diverges when it runs free, and the logs show no controller to close the loop with."
            return
        for kind, scores in groups.items():
            for name, r2 in scores.items():
                if r2 is None or r2 < least:
                    share = max(r2 or 0, 0)
                    yield f'{setting}, it explains {share:.0%} of the {kind} "{name}", and needs {least:.0%}.'

    def _outputs(self, log: Log) -> Float64:
        return log.readings[:, self.signals.outputs]


def excitation_reasons(twin: Twin, logs: Sequence[Log]) -> Iterator[str]:
    """Yield a sentence if too little was fed into the rig from outside to tell its actuators' effects apart.

    Feedback alone does not count: a fit to a loop at rest finds the inverse of the controller.
    """
    signals = twin.signals
    moves = np.vstack([_outside_moves(twin, log) for log in logs])
    sizes = np.linalg.norm(moves, axis=0)
    strengths = np.linalg.svd(moves[:, sizes > 0] / sizes[sizes > 0], compute_uv=False)
    count = int((strengths > MIN_INDEPENDENCE * strengths.max(initial=0)).sum())
    if not count and twin.controller:
        yield (
            "The loop rests: no set point moves, and nothing is added to the commands. "
            "Such logs show the controller, and not the plant."
        )
    elif count < len(signals.controls):
        yield (
            f"The logs move the rig in only {count} independent way{'s' * (count != 1)}, so they cannot show "
            f"what each of {', '.join(signals.controls)} does."
        )


def margin_reasons(twin: Twin) -> Iterator[str]:
    if twin.controller and twin.margins.gain < MIN_GAIN_MARGIN:
        unless = f" if its gain is off by a factor of {MIN_GAIN_MARGIN:g}" if twin.margins.gain else ""
        yield f"On some members of the twin, the logged controller does not settle{unless}."


def _outside_moves(twin: Twin, log: Log) -> Float64:
    """The changes, at each row, of all that the loop did not cause itself."""
    signals = twin.signals
    if not twin.controller:
        return np.diff(log.applied, axis=0)
    unexplained = unexplained_commands(twin, log)
    added = np.diff(log.applied - signals.limited(log.commands) + unexplained, axis=0, prepend=np.nan)
    added = np.where(abs(added) > 0.05 * signals.command.scale, added, 0)
    others = [index for index in signals.external if index not in (*signals.setpoints, *signals.disturbances)]
    setpoints, first = log.readings[:, signals.setpoints], log.readings[:1, signals.tracked]
    # A log that begins away from its set point begins with a step.
    noise = np.hypot(*twin.noise)[[signals.outputs.index(index) for index in signals.tracked]]
    late_error = signals.errors(log.readings[log.rows // 2 :]).std(axis=0) if signals.tracked else 0
    first = np.where(
        abs(first - setpoints[0]) > NOISE_MULTIPLE * np.maximum(noise, late_error), first, setpoints[0]
    )
    steps = np.diff(setpoints, axis=0, prepend=first)
    return np.hstack(
        [steps, np.diff(log.readings[:, others], axis=0, prepend=log.readings[:1, others]), added]
    )


def _scores(
    replays: Sequence[Replay],
    names: Sequence[str],
    pick: Callable[[Log], Float64],
    score: Callable[[Float64, Float64], float | None],
) -> Scores:
    if not replays:
        return dict.fromkeys(names)
    measured = np.vstack([pick(replay.measured) for replay in replays])
    simulated = np.vstack([pick(replay.simulated) for replay in replays])
    return {name: score(measured[:, index], simulated[:, index]) for index, name in enumerate(names)}


def _rmse(measured: Float64, simulated: Float64) -> float:
    return float(np.sqrt(np.mean((simulated - measured) ** 2)))


def _r2(measured: Float64, simulated: Float64) -> float | None:
    return float(1 - _rmse(measured, simulated) ** 2 / measured.var()) if np.ptp(measured) else None
