"""Which channels to read from users' files, and at which period."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class DataSelection:
    """The options that say how files become episodes. Empty or None leaves the choice to the files."""

    sensors: tuple[str, ...] = ()  # column names, or places in a field (see `sensor_probes`)
    controls: tuple[str, ...] = ()  # the columns or arrays that hold the expert's commands
    estimates: tuple[str, ...] | None = None  # arrays that must line up with the control
    period: float | None = None  # seconds
    time: str | None = None  # the time column's name, or "none"
    skip: dict[str, int] = field(default_factory=dict)  # steps to leave out at the start of an array
    seed: int = 0  # for sensors that are placed at random
    setpoints: dict[str, str] = field(default_factory=dict)  # by sensor: the sensor that it should follow
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)  # by control: where it saturates
    applied: dict[str, str] = field(default_factory=dict)  # by control: the column that the plant really got


DEFAULT_SELECTION = DataSelection()  # enough for the files that `generate` writes
