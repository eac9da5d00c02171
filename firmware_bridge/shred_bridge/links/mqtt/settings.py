"""The MQTT link type: a `[links.NAME]` table that has `broker`."""

from __future__ import annotations

import os
import re
import socket
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urlsplit

from shred_bridge.channels import Actuator, Sensor
from shred_bridge.codecs.commands import payload_pattern
from shred_bridge.links.addresses import LOOPBACK, HostPort
from shred_bridge.links.settings import NO_PASSWORD, Claim, LinkSettings
from shred_bridge.links.text_keys import read_text_address
from shred_common.errors import InputError
from shred_common.toml_table import TomlTable

if TYPE_CHECKING:
    from shred_bridge.links.base import Link, LinkContext

FILE_KEYS = ("password_file", "ca_file", "cert_file", "key_file")
PORT, TLS_PORT = 1883, 8883


@dataclass(frozen=True)
class BrokerSettings(LinkSettings):
    """An MQTT broker, and how to log in to it.

    The password itself is never held here, so that no repr or report can show it.
    """

    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password_file: Path | None = None
    password_env: str | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    status: str = ""  # the topic on which the controller's mode is retained. Empty: none
    client_id: str | None = None  # None: a random one

    KEYS = ("broker", "username", "password_env", "status", "client_id", *FILE_KEYS)
    SENSOR_KEYS = ("topic", "field", "stamp", "where")
    ACTUATOR_KEYS = ("topic", "template")
    REPORTS_STATUS = True

    @classmethod
    def from_table(cls, name: str, table: TomlTable) -> BrokerSettings:
        link = table.check(parse_broker, name, table.need("broker", str))
        link = replace(
            link,
            username=table.get("username", str, link.username),
            password_file=table.file("password_file"),
            password_env=table.get("password_env", str, None),
            ca_file=table.file("ca_file"),
            cert_file=table.file("cert_file"),
            key_file=table.file("key_file"),
            status=table.get("status", str, default_status_topic()),
            client_id=table.get("client_id", str, None),
        )
        if link.status:
            check_topic(table, "status", link.status)
        table.check(check_broker, link)
        return link

    def build(self, context: LinkContext) -> Link:
        from shred_bridge.links.mqtt.link import MqttLink

        return MqttLink(self, context)

    def read_sensor(self, sensor: Sensor, table: TomlTable) -> Sensor:
        topic = check_topic(table, "topic", table.need("topic", str))
        return replace(sensor, topic=topic, address=read_text_address(table))

    def read_actuator(self, actuator: Actuator, table: TomlTable) -> Actuator:
        topic = check_topic(table, "topic", table.need("topic", str))
        if actuator.encoding == "float32" and actuator.template is not None:
            table.refuse(
                'encoding = "float32" is for MQTT, without a template. On serial, use format = "frames".'
            )
        return replace(actuator, topic=topic)

    def readback(self, actuator: Actuator) -> Sensor | None:
        is_bare = actuator.template is None and actuator.encoding == "json"
        return Sensor(actuator.name, self.name, actuator.topic) if is_bare else None

    def claims(
        self, sensors: Sequence[Sensor], actuators: Sequence[Actuator], estimates: Sequence[Actuator]
    ) -> Iterable[Claim]:
        """Claim topics and the client id, across every link to this broker.

        The status and each estimate need a topic to themselves, so that neither is taken for a reading or a
        command. An actuator does too, unless its template tells its commands from the other messages there.
        """
        if self.client_id:
            yield Claim("client_id", (self._identity, self.client_id), f'link "{self.name}"')
        if self.status:  # one owner for all links, which publish the same mode
            yield self.topic_claim(self.status, "the status")
        for sensor in sensors:
            owner = f'sensor "{sensor.name}"'
            yield self.topic_claim(sensor.topic, owner, shared=True)
            yield Claim("topic", (self._identity, sensor.topic, "no template"), owner, shared=True)
        for actuator in actuators:
            owner = f'actuator "{actuator.name}"'
            yield self.topic_claim(actuator.topic, owner, shared=True)
            if actuator.template is None:
                yield Claim("topic", (self._identity, actuator.topic, "no template"), owner)
            yield Claim(
                "topic and template", (self._identity, actuator.topic, payload_pattern(actuator)), owner
            )
        for estimate in estimates:
            yield self.topic_claim(estimate.topic, f'estimate "{estimate.name}"')

    def topic_claim(self, topic: str | None, owner: str, shared: bool = False) -> Claim:
        """Return a claim to a topic that holds across every link to this broker."""
        return Claim("topic", (self._identity, topic), owner, shared)

    @property
    def _identity(self) -> tuple[str, int]:
        """What the addresses of one broker have in common, as far as can be told without a name server."""
        host = self.host.rstrip(".")
        return "localhost" if host in LOOPBACK else host, PORT if self.port == TLS_PORT else self.port

    def secondary(self) -> BrokerSettings:
        """Return the settings for a further connection, which would evict the first if it had the same id."""
        return replace(self, client_id=f"{self.client_id}-{os.urandom(3).hex()}") if self.client_id else self

    @property
    def broker(self) -> BrokerSettings:
        return self

    def read_secrets(self) -> dict[str, bytes]:
        from shred_bridge.links.mqtt.connect import Broker

        Broker(self)  # checks the password and the certificates, and connects to nothing
        secrets = {key: path.read_bytes() for key in FILE_KEYS if (path := getattr(self, key))}
        if self.password_env:  # the variable will not be set on the board, so it travels as a file
            password = os.environ[self.password_env]
            if len(password.splitlines()) != 1:
                raise InputError("the password that password_env names has a line break. Remove it.")
            secrets["password_file"] = os.fsencode(password)
        return secrets

    def with_secrets(self, files: Mapping[str, Path]) -> BrokerSettings:
        changes: dict[str, Any] = {"password_env": None, **files}
        return replace(self, **changes)

    @property
    def url(self) -> str:
        """The broker's address, without the username."""
        return f"{'mqtts' if self.tls else 'mqtt'}://{HostPort(self.host, self.port)}"


def parse_broker(name: str, url: str) -> BrokerSettings:
    """Read `mqtt://[USER@]HOST[:PORT]` or `mqtts://...`.

    Raises:
        InputError: The URL is malformed, or holds a password. The message never repeats it.
    """
    if re.search(r":[^@]*@", url.partition("://")[2] or url):
        raise InputError(NO_PASSWORD)
    malformed = InputError("a broker is written mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS.")
    try:
        parts = urlsplit(url.strip())
        host, port = parts.hostname or "", parts.port
        host.encode("idna")
    except ValueError:
        raise malformed from None
    if parts.scheme not in ("mqtt", "mqtts") or not host or port == 0 or parts.path.strip("/") or parts.query:
        raise malformed
    tls = parts.scheme == "mqtts"
    username = unquote(parts.username) if parts.username else None
    return BrokerSettings(name, host, port or (TLS_PORT if tls else PORT), tls, username)


def check_broker(link: BrokerSettings) -> None:
    """Raise `InputError` if the login settings cannot go together."""
    if link.password_file and link.password_env:
        raise InputError("password_file and password_env are both given. Keep one.")
    if (link.password_file or link.password_env) and not link.username:
        raise InputError("there is a password and no username. Add username.")
    if link.client_id is not None and not (0 < len(link.client_id) <= 128 and link.client_id.isprintable()):
        raise InputError("client_id must be 1 to 128 visible characters.")
    if link.key_file and not link.cert_file:
        raise InputError("key_file needs cert_file. Add the certificate that goes with the key.")
    if not link.tls and (link.ca_file or link.cert_file):
        raise InputError("certificates are given, but mqtt:// is not encrypted. Write mqtts://.")


def check_topic(table: TomlTable, key: str, topic: str) -> str:
    """Return `topic`, the value of `key`, after refusing anything but the name of a single topic."""
    if "+" in topic or "#" in topic:
        table.refuse(f"{key} has a wildcard, so it could stand for several devices. Name one topic.")
    if topic.startswith("$share/"):
        table.refuse(f"{key} is a shared subscription, which splits messages up. Name the topic itself.")
    if not topic or not topic.isprintable() or len(topic.encode()) > 0xFFFF:
        table.refuse(f"{key} must be visible text, of at most 65535 bytes.")
    return topic


def default_status_topic() -> str:
    return f"shred-edge/{socket.gethostname()}/status"
