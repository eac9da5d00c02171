"""The results that a board gives, as types.

Each is a TypedDict, since it travels as JSON and most are printed unchanged by `--json`. The keys are public:
add to them, but never rename or remove one.
"""

from typing import Any, Literal, TypedDict


class SelfTestResult(TypedDict):
    """What a release's self-test measured on the board."""

    engine: str
    precision: str
    golden_error: float  # relative to the bundle's golden vectors
    step_s: float  # the 90th percentile of a step's CPU time
    period_s: float
    warnings: list[str]


class ReleaseInfo(SelfTestResult):
    """The contents of `release.json`, which is written as the last step of staging."""

    previous: str | None  # the release that was current then, to which a rollback returns
    python: str  # the path of the interpreter that the environment was built with
    flashed: float  # Unix time, by the board's clock


class StagedRelease(ReleaseInfo):
    """A release that is installed and has passed its self-test."""

    release: str  # its name, such as "2-9637ff3a"


class ReleaseStatus(StagedRelease):
    """One of the releases that `status` lists."""

    bundle: str  # the name of the file that was flashed
    sha256: str
    failure: str | None  # why it did not pass probation


class LinkStatus(TypedDict):
    """The state of one of the rig's links, as the service last reported it."""

    name: str
    up: bool
    fault: str  # why it is down, or ""
    dropped: dict[str, int]  # counts of messages, by reason


class BoardStatus(TypedDict):
    """What a board is doing. Whatever only a running controller can report is otherwise None or empty."""

    running: bool
    release: str | None  # the one on probation if there is one, and else the current one
    mode: str | None  # the supervisor's
    probation: bool
    service: str  # systemd's ActiveState
    starts_at_boot: bool
    restarts: int
    real_time: bool  # whether the kernel granted real-time priority
    ticks: int | None
    skipped: int | None  # ticks that the loop was too late for
    reason: str | None  # why the mode is "safe" or "fallback"
    latched: bool  # the policy will not drive again until an operator asks
    warning: str  # how the rig differs from what training saw, or ""
    commands: dict[str, dict[str, float | None]]  # on a shared rig: "applied", "policy" and "incumbent"
    disagreement: dict[str, Any]  # of the policy with the incumbent, by actuator
    recording: str | None  # the name of the record being written
    unheard: list[str]  # the sensors that the controller is waiting for
    links: list[LinkStatus]
    releases: list[ReleaseStatus]  # oldest first


class UninstallResult(TypedDict):
    """What `uninstall` did."""

    removed: bool  # False if nothing had been flashed
    records: str | None  # the folder of records, if it was kept


class LogEntry(TypedDict):
    """One message from systemd's journal."""

    time: float  # Unix time
    priority: int  # as in syslog: 3 is an error, 4 a warning and 6 information
    message: str


class LogPage(TypedDict):
    """Consecutive entries of the journal, oldest first."""

    entries: list[LogEntry]
    cursor: str | None  # marks the last entry, to ask for those after it. None if there are no entries


class BoardRecord(TypedDict):
    """A record on the board."""

    name: str
    bytes: int
    open: bool  # the service may still write to it


class FetchedRecord(TypedDict):
    """A record that has been copied to the desktop."""

    path: str
    bytes: int
    deleted: bool  # from the board


class Finding(TypedDict):
    """The outcome of one of `doctor`'s checks."""

    check: str
    state: Literal["ok", "warning", "problem"]
    found: str
    mend: str  # how to fix it, or "" if the state is "ok"
