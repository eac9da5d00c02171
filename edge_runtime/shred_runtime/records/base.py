"""What the record formats have in common: the interfaces for writing and reading, and the files' names."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, Protocol

from shred_common.arrays import Float32, Float64
from shred_runtime.control.sensor_validation import Verdict
from shred_runtime.control.supervisor import Mode, Tick, TickInput


class RecordWriter(Protocol):
    """Writes ticks to a file that its caller opens and closes."""

    def add(self, step: int, tick: Tick) -> None: ...

    def flush(self) -> None:
        """Hand the system all that has been added, in a form that can be read if nothing follows."""

    def finish(self) -> None:
        """Write whatever ends the file."""


class RecordedTick(NamedTuple):
    """A tick as a record holds it."""

    step: int
    input: TickInput
    mode: Mode | None  # None where a CSV record has been edited, and the cell names no mode
    used: Float64  # (sensors,): the policy's input, NaN while not in control
    rejected: list[bool]  # for each sensor
    commands: dict[str, Float32]
    reason: str = ""  # why the mode is `safe`, if the record says
    rejected_as: Mapping[str, Verdict] = {}  # by sensor, if the record says
    policy: Mapping[str, Float32] = {}  # the policy's own commands, where the rig was shared


class Record(Protocol):
    """A record that is open for reading."""

    sensors: list[str]  # in the order of each reading
    period_s: float
    shares_rig: bool  # with another controller
    shadow: bool  # the run began in shadow
    origin: dict[str, str]  # the run's "bundle", "engine" and "precision", if the format holds them

    def ticks(self) -> Iterator[RecordedTick]:
        """Every whole tick, oldest first. Each call starts again."""

    def count(self) -> int:
        """How many ticks there are now. A record that is still being written may gain more."""


def is_csv(path: Path) -> bool:
    """Whether a record of this name is CSV. Any other is MCAP."""
    return path.suffix.lower() == ".csv"
