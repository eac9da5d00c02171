"""Telemetry's two messages, for a live run and for a record alike. See `docs/reference/telemetry.md`."""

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

FORMAT = 1
FEW = 4  # an actuator with more values is given by its least, its root mean square and its greatest
MAX_ESTIMATED = 16  # values of estimates that have no picture
MODE_SEVERITY = {"live": 0, "partial": 1, "blind": 2, "waiting": 3, "safe": 4}

Json = dict[str, Any]


class TimedTick(NamedTuple):
    """A tick, and what else is known of it. Times are NaN where they are not."""

    step: int
    tick: Tick
    latent: Float32 | None  # None while not in control
    interval_s: float = math.nan  # since the tick before
    latency_s: float = math.nan  # from taking the reading to having sent the command
    busy_s: float = math.nan  # from taking the reading to the end of the tick


class TelemetryEncoder:
    """Without a runner there are no estimates."""

    def __init__(
        self, sensors: Sequence[str], widths: Mapping[str, int], runner: PolicyRunner | None
    ) -> None:
        self._sensors, self._widths, self._runner = sensors, widths, runner
        self._estimates = _describe_estimates(runner) if runner else []
        self._spans = spans(runner.bundle.manifest.estimates) if runner else {}
        self.filled, self.rejected = [0] * len(sensors), [0] * len(sensors)
        self.numbers = (  # in a row
            8
            + 3 * len(sensors)
            + sum(min(width, FEW) for width in widths.values())
            + sum(estimate["rank"] for estimate in self._estimates)
        )

    def about(self, **more: Any) -> Json:
        return {
            "format": FORMAT,
            **more,
            "sensors": list(self._sensors),
            "actuators": [{"name": name, "size": width} for name, width in self._widths.items()],
            "estimates": self._estimates,
        }

    def row(self, moments: Sequence[TimedTick]) -> Json:
        """One for several ticks. It shows the worst of them, so that thinning out hides no fault."""
        last, ticks = moments[-1], [moment.tick for moment in moments]
        shown = [last.tick] * len(self._sensors)
        for tick in ticks:
            if tick.mode != "live":
                self._note_faults(tick, shown)
        return {
            "step": last.step,
            "time": last.tick.input.time_s,
            "ticks": len(ticks),
            "mode": max((tick.mode for tick in ticks), key=MODE_SEVERITY.__getitem__),
            "verdicts": [tick.verdicts[index] for index, tick in enumerate(shown)],
            "reading": [_short(tick.input.reading[index], 9) for index, tick in enumerate(shown)],
            "used": [_short(tick.used[index], 9) for index, tick in enumerate(shown)],
            "commands": [_condensed(last.tick.commands[name]) for name in self._widths],
            "interval_s": _longest([moment.interval_s for moment in moments]),
            "latency_s": _longest([moment.latency_s for moment in moments]),
            "busy_s": _longest([moment.busy_s for moment in moments]),
        }

    def estimate(self, moment: TimedTick) -> list[list[float | None]] | None:
        if self._runner is None or moment.latent is None or not self._estimates:
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            coefficients = self._runner.estimate(moment.latent)[0].tolist()
        return [[_short(x) for x in coefficients[self._spans[each["name"]]]] for each in self._estimates]

    def _note_faults(self, tick: Tick, shown: list[Tick]) -> None:
        for index, verdict in enumerate(tick.verdicts):
            if verdict != "good":
                shown[index] = tick
                self.filled[index] += tick.mode in ("partial", "blind")
                self.rejected[index] += verdict != "missing"


def encode(message: Json) -> bytes:
    return json.dumps(message, separators=(",", ":"), allow_nan=False).encode()


def _describe_estimates(runner: PolicyRunner) -> list[Json]:
    """The first field that has a picture, and as many small estimates as there is room for."""
    described: list[Json] = []
    room = MAX_ESTIMATED
    for output in runner.bundle.manifest.estimates:
        plain = {"name": output.name, "size": output.size, "rank": output.rank}
        if not any("picture" in each for each in described) and (drawn := picture(runner.bundle, output)):
            described.append({**plain, "picture": drawn})
        elif not output.compressed and output.size <= room:
            described.append(plain)
            room -= output.size
    return described


def _condensed(values: Float32) -> list[float | None]:
    if values.size <= FEW:
        return [_short(value) for value in values.tolist()]
    rms = math.sqrt(np.einsum("i,i", values, values) / values.size)  # `@` could wake BLAS's threads
    return [_short(values.min()), _short(rms), _short(values.max())]


def _longest(times_s: list[float]) -> float | None:
    return _short(max(filter(math.isfinite, times_s), default=math.nan), 4)


def _short(value: Any, digits: int = 6) -> float | None:
    return float(f"{value:.{digits}g}") if math.isfinite(value) else None
