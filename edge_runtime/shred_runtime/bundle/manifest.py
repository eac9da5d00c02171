"""The manifest: a bundle's description of its policy.

Field names here are keys of the file format. `docs/reference/file-formats.md` describes each.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

# The newest. A windowed policy without limits is written as format 1, which older releases can run.
FORMAT = 2


@dataclass(frozen=True)
class Output:
    """One output of the policy: a control to send, or an estimate such as the plant's state."""

    name: str
    role: Literal["control", "estimate"]
    size: int  # how many values it has
    rank: int  # how many POD coefficients stand for it
    compressed: bool  # False: the coefficients are the values themselves


@dataclass(frozen=True)
class Variant:
    """One precision of the graphs, as export measured it."""

    tolerance: float  # how far from the golden vectors it may be, as a relative L2 error
    deviation: float  # from torch, on validation episodes
    harmless: bool  # costs next to nothing in accuracy, so that `auto` may take it


@dataclass(frozen=True)
class SensorThresholds:
    """How one healthy sensor behaved on validation episodes, in its own units."""

    spread: float  # its standard deviation
    spike: float | None  # further than this from the forecast, a reading is an outlier. None: never
    repeats: int | None  # with more repeats of one value than this, it may be stuck. None: never
    usual: float  # its median distance from the forecast
    budget: int  # steps for which the forecast can stand in for it alone


@dataclass(frozen=True)
class Calibration:
    """How far the forecast can be trusted, as export measured it on validation episodes."""

    sensors: list[SensorThresholds]
    budget: int  # steps for which the forecast can stand in for every sensor
    opening_budget: int  # the same, for a clean window that has had fewer than `settling` readings
    settling: int  # readings of a sensor that the forecast needs to go by, and steps that it lasts unaided
    covariance: list[list[float]]  # of the forecast's residuals, in the sensors' units


@dataclass(frozen=True)
class Manifest:
    """A policy's inputs, outputs and period, and what training and export measured of it."""

    sensors: list[str]
    outputs: list[Output]  # controls first
    period_s: float
    window: int  # how many readings the policy sees
    scaling: dict[str, list[float]]  # the networks see (reading - offset) / scale
    padding: list[float]  # the reading that stands for each row before the first
    limits: dict[str, dict[str, list[float]]]  # "sensors" and "controls": the range that training saw
    variants: dict[str, Variant] = field(default_factory=dict)  # by precision
    scores: dict[str, Any] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    calibration: Calibration | None = None  # None, as in training: no screening and no blind budget
    delayed: bool = False  # the policy leaves out the window's last row, the current reading
    encoder: Literal["window", "stateful"] = "window"  # a stateful policy's window is 1
    reads_applied: bool = False  # its expert took notice of what was applied, as the logs gave it
    saturation: list[list[float]] | None = None  # of a windowed policy: each command's lowest, then highest
    mismatch: dict[str, list[list[float]]] | None = None  # for the warning that the rig has changed

    @property
    def format(self) -> int:
        """The oldest format that can hold this policy."""
        return 2 if self.encoder == "stateful" or self.saturation else 1

    @property
    def control_ranks(self) -> dict[str, int]:
        return {output.name: output.rank for output in self.controls}

    @property
    def row_size(self) -> int:
        """The width of the graphs' input `row`."""
        if self.encoder == "stateful":
            return 2 * len(self.sensors) + sum(self.control_ranks.values())
        return len(self.sensors)

    @property
    def controls(self) -> list[Output]:
        return [output for output in self.outputs if output.role == "control"]

    @property
    def estimates(self) -> list[Output]:
        return [output for output in self.outputs if output.role == "estimate"]

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Manifest":
        """Build one from a parsed `manifest.json`, ignoring top-level keys that this version lacks."""
        known = {key: data[key] for key in cls.__dataclass_fields__ if key in data}
        known["outputs"] = [Output(**output) for output in data["outputs"]]
        known["variants"] = {name: Variant(**variant) for name, variant in data["variants"].items()}
        if calibration := data.get("calibration"):
            sensors = [SensorThresholds(**thresholds) for thresholds in calibration["sensors"]]
            known["calibration"] = Calibration(**{**calibration, "sensors": sensors})
        return cls(**known)


def spans(outputs: Sequence[Output]) -> dict[str, slice]:
    """Where each output's coefficients lie, when those of `outputs` stand side by side."""
    result, start = {}, 0
    for output in outputs:
        result[output.name] = slice(start, start + output.rank)
        start += output.rank
    return result
