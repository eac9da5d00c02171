"""Builds telemetry's two JSON messages, for a live run and for a record alike.

`about` describes the run once, and `ticks` carries rows of its ticks. See `docs/reference/telemetry.md`.
"""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from shred_common.arrays import Float32
from shred_runtime.bundle.manifest import spans
from shred_runtime.control.supervisor import Tick
from shred_runtime.inference.policy_runner import PolicyRunner
from shred_runtime.telemetry.field_preview import picture

FORMAT = 2  # the newest. A run with no incumbent and no shadow still sends format 1
MAX_LISTED = 4  # an actuator with more values is given by their minimum, root mean square and maximum
MAX_ESTIMATED = 16  # values of estimates that have no picture
MODE_SEVERITY = {"shadow": -1, "live": 0, "partial": 1, "blind": 2, "fallback": 3, "waiting": 4, "safe": 5}

Json = dict[str, Any]


class TimedTick(NamedTuple):
    """A tick, with its latent state and its timings. A time that is not known is NaN."""

    step: int
    tick: Tick
    latent: Float32 | None  # None while not in control
    interval_s: float = math.nan  # since the tick before
    latency_s: float = math.nan  # from taking the reading to having sent the command
    busy_s: float = math.nan  # from taking the reading to the end of the tick


class TelemetryEncoder:
    """Condenses one run's ticks into rows, and keeps its counts of faults.

    Args:
        sensors: Their names, in the order of each reading.
        widths: How many values each actuator takes.
        runner: Computes the estimates. Without one there are none.
        shares_rig: The rows also give the policy's and the incumbent's own commands.

    Attributes:
        filled: For each sensor, the ticks so far at which the forecast stood in for it.
        rejected: For each sensor, its readings so far that were spikes or stuck.
    """

    def __init__(
        self,
        sensors: Sequence[str],
        widths: Mapping[str, int],
        runner: PolicyRunner | None,
        shares_rig: bool = False,
    ) -> None:
        self._sensors, self._widths, self._runner = sensors, widths, runner
        self._shares_rig, self.format = shares_rig, 2 if shares_rig else 1
        self._estimates = _describe_estimates(runner) if runner else []
        self._spans = spans(runner.bundle.manifest.estimates) if runner else {}
        self.filled, self.rejected = [0] * len(sensors), [0] * len(sensors)
        self._numbers_per_row = (
            10
            + 5 * len(sensors)
            + (1 + 2 * shares_rig) * sum(min(width, MAX_LISTED) for width in widths.values())
            + sum(estimate["rank"] for estimate in self._estimates)
        )

    def about(self, **more: Any) -> Json:
        """The `about` message, with `more` as further keys."""
        return {
            "format": self.format,
            **({"shares_rig": True} if self._shares_rig else {}),
            **more,
            "sensors": list(self._sensors),
            "actuators": [{"name": name, "size": width} for name, width in self._widths.items()],
            "estimates": self._estimates,
        }

    def ticks_per_row(self, ticks: int, max_rows: int, max_numbers: int) -> int:
        """How many ticks each row must stand for, if all are to fit within these limits. At least 1."""
        rows = max(min(max_rows, max_numbers // self._numbers_per_row), 1)
        return max(math.ceil(ticks / rows), 1)

    def row(self, group: Sequence[TimedTick]) -> Json:
        """One row for consecutive ticks, each of which must be given only once.

        It shows their worst mode, faults and timings, so that thinning out hides no fault.
        """
        last, ticks = group[-1], [timed.tick for timed in group]
        shown = [last.tick] * len(self._sensors)
        for tick in ticks:
            if tick.mode != "live":
                self._note_faults(tick, shown)
        worst = max(reversed(ticks), key=lambda tick: MODE_SEVERITY[tick.mode])
        return {
            "step": last.step,
            "time": last.tick.input.time_s,
            "ticks": len(ticks),
            "mode": worst.mode,
            "reason": worst.reason,
            "unheard": list(worst.unheard),
            "unreachable": worst.input.actuators_with("lost"),
            "verdicts": [tick.verdicts[index] for index, tick in enumerate(shown)],
            "reading": [_rounded(tick.input.reading[index], 9) for index, tick in enumerate(shown)],
            "used": [_rounded(tick.used[index], 9) for index, tick in enumerate(shown)],
            "filled": self.filled.copy(),
            "rejected": self.rejected.copy(),
            "commands": self._condensed(last.tick.commands),
            **(self._both_commands(last.tick) if self._shares_rig else {}),
            "interval_s": _longest([timed.interval_s for timed in group]),
            "latency_s": _longest([timed.latency_s for timed in group]),
            "busy_s": _longest([timed.busy_s for timed in group]),
            "estimates": self._estimate(last),
        }

    def _both_commands(self, tick: Tick) -> Json:
        incumbent = [_rounded(tick.incumbent.get(name, math.nan)) for name in self._widths]
        return {"policy": self._condensed(tick.policy), "incumbent": incumbent}

    def _condensed(self, commands: Mapping[str, Float32]) -> list[list[float | None]]:
        return [_condensed(commands[name]) if name in commands else [] for name in self._widths]

    def _estimate(self, timed: TimedTick) -> list[list[float | None]] | None:
        if self._runner is None or timed.latent is None or not self._estimates:
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            coefficients = self._runner.estimate(timed.latent)[0].tolist()
        return [[_rounded(x) for x in coefficients[self._spans[each["name"]]]] for each in self._estimates]

    def _note_faults(self, tick: Tick, shown: list[Tick]) -> None:
        """Count this tick's faults, and make it the tick that is shown for each sensor that had one."""
        for index, verdict in enumerate(tick.verdicts):
            if verdict != "good":
                shown[index] = tick
                self.filled[index] += math.isfinite(tick.used[index])
                self.rejected[index] += verdict != "missing"


def encode(message: Json) -> bytes:
    """A message as compact, strict JSON."""
    return json.dumps(message, separators=(",", ":"), allow_nan=False).encode()


def _describe_estimates(runner: PolicyRunner) -> list[Json]:
    """The first field that has a picture, and as many small estimates as there is room for."""
    described: list[Json] = []
    room = MAX_ESTIMATED
    for output in runner.bundle.manifest.estimates:
        entry = {"name": output.name, "size": output.size, "rank": output.rank}
        if not any("picture" in each for each in described) and (preview := picture(runner.bundle, output)):
            described.append({**entry, "picture": preview})
        elif not output.compressed and output.size <= room:
            described.append(entry)
            room -= output.size
    return described


def _condensed(values: Float32) -> list[float | None]:
    if values.size <= MAX_LISTED:
        return [_rounded(value) for value in values.tolist()]
    rms = math.sqrt(np.einsum("i,i", values, values) / values.size)  # `@` could wake BLAS's threads
    return [_rounded(values.min()), _rounded(rms), _rounded(values.max())]


def _longest(times_s: list[float]) -> float | None:
    return _rounded(max(filter(math.isfinite, times_s), default=math.nan), 4)


def _rounded(value: Any, digits: int = 6) -> float | None:
    """To so many significant digits, or None where JSON has no such number."""
    return float(f"{value:.{digits}g}") if math.isfinite(value) else None
