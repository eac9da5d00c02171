"""The shape of a hardware-in-the-loop summary, as `hil --json` prints it. The keys are a public format."""

from typing import TypedDict

from shred_edge.closed_loop.results import Assessment, ClosedLoopScores, VerdictName


class DropSweep(TypedDict):
    """Mean cost against the probability of losing a reading. The three lists are parallel."""

    drop: list[float]
    forecast: list[float]  # with the forecast standing in for lost readings
    hold: list[float]  # with the last value standing in


class OptionalSweep(TypedDict, total=False):
    """The one key of a summary that is present only if it was asked for."""

    sweep: DropSweep


class HilSummary(ClosedLoopScores, OptionalSweep):
    """Closed-loop scores, what the runtime counted over all episodes, and how the test was set up."""

    closed_loop_verdict: VerdictName
    assessment: Assessment
    lost_share: float  # of the readings, as injected
    missed: int  # steps for which no command came in time
    readings: int  # that came on time
    rejected: int  # readings that were taken for spikes, or for those of a stuck sensor
    late: int  # readings that came after their step
    skipped: int  # ticks
    modes: dict[str, int]  # ticks in each of the supervisor's modes
    link: str
    real_time: bool
    faults: list[str]
    board: str | None  # None: this machine
    engine: str
    precision: str
