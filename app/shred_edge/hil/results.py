"""The shape of a hardware-in-the-loop summary, as `hil --json` prints it. The keys are a public format."""

from typing import TypedDict

from shred_edge.closed_loop.results import Assessment, ClosedLoopScores, VerdictName


class DropSweep(TypedDict):
    """Mean cost against the probability of losing a reading. The three lists are parallel."""

    drop: list[float]
    forecast: list[float]  # with the forecast standing in for lost readings
    hold: list[float]  # with the last value standing in


class TargetSummary(TypedDict):
    """The microcontroller that ran the generated C, and what a step took there."""

    name: str
    emulated: bool
    unit: str  # of a step: "instructions", "cycles" or "µs"
    median_step: int
    worst_step: int
    keeps_period: bool | None  # None where instructions are counted, since their time is not known
    flash_bytes: int | None  # of the whole test firmware. None on a real board, as is `ram_bytes`
    ram_bytes: int | None  # without the stack


class OptionalParts(TypedDict, total=False):
    """The keys of a summary that are present only if they were asked for."""

    sweep: DropSweep
    target: TargetSummary


class HilSummary(ClosedLoopScores, OptionalParts):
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
