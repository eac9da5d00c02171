"""What a run reports about itself. The keys are public: they appear in `--json`, telemetry and `status`."""

from collections.abc import Mapping, Sequence
from typing import TypedDict

from shred_runtime.control.supervisor import Mode


class Region(TypedDict):
    """The ticks at which one sensor read between two values. None: beyond what training saw, without end."""

    sensor: str
    low: float | None
    high: float | None
    ticks: int
    rms: float


class Disagreement(TypedDict):
    """The policy's command for one actuator, less the incumbent's, over the ticks at which that drove."""

    ticks: int
    mean: float
    rms: float
    incumbent_spread: float  # the standard deviation of its command, to compare with
    largest: float
    largest_at_s: float
    largest_at: dict[str, float]  # the reading then
    worst_region: Region | None


class Status(TypedDict):
    """The state of a run at one moment, for telemetry and a board's heartbeat."""

    mode: Mode
    reason: str  # why the mode is `safe` or `fallback`, or ""
    warning: str  # how the rig differs from what training saw, or ""
    granted: bool  # the operator wants the policy to drive, with no time limit
    latched: bool  # the policy will not drive again until an operator asks
    commands: dict[str, dict[str, float | None]]  # on a shared rig: "applied", "policy" and "incumbent"
    disagreement: dict[str, Disagreement]  # by actuator
    unheard: list[str]  # sensors that keep control from starting
    unreachable: list[str]  # actuators that do
    ticks: int
    skipped: int  # ticks that were due, and missed
    links: Sequence[Mapping[str, object]]  # see `Rig.health`


class EventCounts(TypedDict):
    """What the supervisor made of the readings of a run or a replay."""

    modes: dict[str, int]  # ticks in each mode
    readings: int  # values that arrived on time
    late: int  # values that arrived after their step
    rejected: int  # spikes and stuck values together
    spike: dict[str, int]  # by sensor, as are the next two
    stuck: dict[str, int]
    unfamiliar: dict[str, int]  # values that were used, though outside the range of training


class EstimateCounts(TypedDict):
    """Of the ticks in control, how many had their estimates sent on one link."""

    sent: int
    unsent: int


class RunSummary(EventCounts):
    """The totals of a finished run, as `shred-edge run --json` prints them."""

    ticks: int
    skipped: int
    unrecorded: int  # ticks that did not reach the record
    dropped: dict[str, dict[str, int]]  # by link, then by kind
    undelivered: list[str]  # actuators whose last safe value may not have arrived
    estimates: dict[str, EstimateCounts]  # by link
    disagreement: dict[str, Disagreement]  # by actuator
    warnings_s: list[float]  # when each warning that the rig had changed began


def format_counts(counts: EventCounts) -> str:
    """The counts in a few words, such as "3 waiting, 97 live; 1 of 291 readings rejected"."""
    modes = ", ".join(f"{ticks} {mode}" for mode, ticks in counts["modes"].items())
    return f"{modes or 'none'}; {counts['rejected']} of {counts['readings']} readings rejected"
