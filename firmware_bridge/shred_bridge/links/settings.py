"""`LinkSettings`, the class that defines a type of link.

A link type has two halves. Its settings class reads the rig file and does no I/O, so it also works on a
desktop with no hardware. Its `Link` (see `base.py`) moves the bytes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

from shred_bridge.channels import MAX_COLUMNS, Actuator, Sensor
from shred_common.toml_table import TomlTable

if TYPE_CHECKING:
    from shred_bridge.links.base import Link, LinkContext
    from shred_bridge.links.mqtt.settings import BrokerSettings

NO_PASSWORD = "a password does not belong here, where others can read it. Use password_file or password_env."


class Claim(NamedTuple):
    """One use of a resource, such as a port or a topic, for the check that no two entries collide.

    A rig file is refused if an exclusive claim meets another owner's claim with the same `kind` and
    `resource`. Claims that are all shared never collide.
    """

    kind: str  # completes the message "A and B have the same ..."
    resource: object  # any hashable value
    owner: str  # as the message should name it, such as 'actuator "motor"'
    shared: bool = False


class Endpoint(NamedTuple):
    """A network address that a link uses, for `doctor` to check from a board."""

    role: Literal["connect", "listen"]  # connect by TCP, or listen for UDP
    host: str
    port: int


@dataclass(frozen=True)
class LinkSettings(ABC):
    """One checked `[links.NAME]` table. Each type of link is a frozen dataclass derived from this class.

    A new type must set `KEYS` and implement `from_table` and `build`. Everything else has a default that
    suits a link with no addresses, secrets or exclusive resources. `registry.py` says how to register it.

    The methods that are given a `TomlTable` refuse a mistake with `table.refuse(problem)`, which raises
    an `InputError` that names the file and the table. Unknown keys have been refused before they are called.

    Attributes:
        name: The NAME of `[links.NAME]`.
        KEYS: Every key that the link's table may have, including the one that identifies the type.
        SENSOR_KEYS: The keys that a sensor on this link may have, beyond those that every sensor has.
            `read_sensor` reads them, except for two that the loader reads if they are listed here:
            "field" into `Sensor.field`, and "stamp" into `Sensor.stamp`.
        ACTUATOR_KEYS: The same for actuators and estimates, and `read_actuator`. The loader reads
            "template" if it is listed.
        REPORTS_STATUS: Whether the link publishes the controller's mode (see `Link.announce`). Such a
            link is opened even if it carries no sensor or actuator.
        SAFE_TO_TRY: Whether `doctor` may open the link and listen for its sensors. It sends no command.
        EXTRA: The extra of shred-edge that the link needs, which `flash` then installs on the board.
    """

    name: str

    KEYS: ClassVar[Sequence[str]]
    SENSOR_KEYS: ClassVar[Sequence[str]] = ()
    ACTUATOR_KEYS: ClassVar[Sequence[str]] = ()
    REPORTS_STATUS: ClassVar[bool] = False
    SAFE_TO_TRY: ClassVar[bool] = False
    EXTRA: ClassVar[str | None] = None

    @classmethod
    @abstractmethod
    def from_table(cls, name: str, table: TomlTable) -> LinkSettings:
        """Read and check `[links.NAME]`. It must open nothing, since the hardware may be elsewhere."""

    @abstractmethod
    def build(self, context: LinkContext) -> Link:
        """Return the link, not yet open.

        Import the transport's library here and not at the top of the module: reading a rig file should
        not need it, and a board pays for every import at start-up.

        Raises:
            InputError: The link cannot carry the channels in `context`, for example within the period.
                The caller puts the file and the link's name before the message.
        """

    def read_sensor(self, sensor: Sensor, table: TomlTable) -> Sensor:
        """Check a sensor against this link, and return it with its `topic` or `address` filled in.

        Args:
            sensor: What the loader has read. Use `dataclasses.replace` to add to it.
            table: The sensor's entry in the rig file.
        """
        return sensor

    def read_stamp(self, table: TomlTable) -> str | int | None:
        """Return a sensor's `stamp`, which by default is a label or a column, as `field` is."""
        return read_field(table, "stamp")

    def read_actuator(self, actuator: Actuator, table: TomlTable) -> Actuator:
        """As `read_sensor`, for an actuator or an estimate. Refuse an `encoding` that cannot be honoured."""
        return actuator

    def readback(self, actuator: Actuator) -> Sensor | None:
        """Return a sensor that reads what anyone has sent to an actuator, if the link can, for `record`."""
        return None

    def claims(
        self, sensors: Sequence[Sensor], actuators: Sequence[Actuator], estimates: Sequence[Actuator]
    ) -> Iterable[Claim]:
        """Return the resources that this link and its channels use. The arguments are those on this link."""
        return ()

    @property
    def boot_delay_s(self) -> float:
        """The longest that commands may be held back after opening, while the device starts.

        After a crash, the service that sends safe values waits this long for them to leave.
        """
        return 0.0

    @property
    def serial_ports(self) -> Sequence[str]:
        """The serial ports that it opens. `doctor` and `flash` check that they can be used."""
        return ()

    @property
    def endpoints(self) -> Sequence[Endpoint]:
        """The network addresses that it uses, other than a broker's."""
        return ()

    @property
    def broker(self) -> BrokerSettings | None:
        """The MQTT broker that it talks to, if any.

        Telemetry, estimates and `doctor` make their own connections to a broker. Any other link can carry
        estimates only if it carries nothing else.
        """
        return None

    def read_secrets(self) -> dict[str, bytes]:
        """On the desktop, read the passwords and certificates that `flash` must copy to the board.

        Returns:
            Their contents, by a short name that is fit for a file and has no dot, such as "ca_file".

        Raises:
            InputError: One is missing or unusable. The message must not repeat a password.
        """
        return {}

    def with_secrets(self, files: Mapping[str, Path]) -> LinkSettings:
        """On the board, return settings that use the copies. `files` has the keys of `read_secrets`."""
        return self


def read_field(table: TomlTable, key: str) -> str | int | None:
    """Read an optional label, or a column number counted from 1."""
    field: str | int | None = table.entries.get(key)
    if key in table and not (
        (type(field) is str and field) or (type(field) is int and 1 <= field <= MAX_COLUMNS)
    ):
        table.refuse(f"{key} must be a label in quotes, or a column number counted from 1.")
    return field


def read_timeout(table: TomlTable) -> float | None:
    """Read a link's optional `timeout_s`, the time that a device has to reply."""
    if (timeout_s := table.number("timeout_s", None)) is not None and timeout_s <= 0:
        table.refuse("timeout_s is the longest wait for a reply, in seconds, and must be above 0.")
    return timeout_s
