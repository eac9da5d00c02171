"""Reads where a rig connects: its serial ports and brokers, and the topic for telemetry."""

import re
import socket
from collections.abc import Mapping
from dataclasses import replace
from urllib.parse import unquote, urlsplit

from shred_bridge.config.model import BrokerSettings, SerialSettings, TelemetrySettings
from shred_common.errors import InputError, suggest
from shred_common.toml_table import TomlTable

MAX_COLUMNS = 4096
TEXT_KEYS = ["prefix", "query", "template", "newline"]
TLS_KEYS = ["ca_file", "cert_file", "key_file"]
NO_PASSWORD = "a password does not belong here, where others can read it. Use password_file or password_env."

Links = Mapping[str, SerialSettings | BrokerSettings]


def parse_broker(name: str, url: str) -> BrokerSettings:
    """From mqtt://[USER@]HOST[:PORT] or mqtts://. An error never repeats the URL."""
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
    return BrokerSettings(name, host, port or (8883 if tls else 1883), tls, username)


def check_broker(link: BrokerSettings) -> None:
    """Refuses settings that cannot go together."""
    if link.password_file and link.password_env:
        raise InputError("password_file and password_env are both given. Keep one.")
    if (link.password_file or link.password_env) and not link.username:
        raise InputError("there is a password and no username. Add username.")
    if link.key_file and not link.cert_file:
        raise InputError("key_file needs cert_file. Add the certificate that goes with the key.")
    if not link.tls and (link.ca_file or link.cert_file):
        raise InputError("certificates are given, but mqtt:// is not encrypted. Write mqtts://.")


def read_link(name: str, table: TomlTable) -> SerialSettings | BrokerSettings:
    if "password" in table:
        table.refuse(NO_PASSWORD)
    if "broker" in table:
        return _broker(name, table)
    table.allow(["port", "broker", "baud", "format", "bits", "dtr", "boot", "columns", *TEXT_KEYS])
    if "port" not in table:
        table.refuse('says neither port = "/dev/..." nor broker = "mqtt://...". Add one.')
    return _serial(name, table)


def _serial(name: str, table: TomlTable) -> SerialSettings:
    link = SerialSettings(
        name,
        port=table.need("port", str),
        baud=table.count("baud", 115200, most=10**9),
        format=table.choice("format", ["lines", "frames"]),
        bits=table.get("bits", str, "8N1").upper(),
        dtr=table.get("dtr", bool, True),
        boot_s=table.number("boot", None),
        columns=table.count("columns", None, most=MAX_COLUMNS),
        prefix=table.get("prefix", str, ""),
        query=table.get("query", str, None),
        template=table.get("template", str, None),
        newline=table.get("newline", str, "\n"),
    )
    if not link.port or not link.port.isprintable():
        table.refuse("port must be a device, such as /dev/ttyACM0 or COM3, or a pyserial URL.")
    if re.match("(socket|rfc2217)://", link.port) and not re.match(r"[^?]*:\d{1,5}/?(\?|$)", link.port):
        table.refuse("that URL has no port number, and pyserial has no default. Write it as HOST:PORT.")
    if link.port.startswith(("mqtt://", "mqtts://")):
        table.refuse("that port is a broker. Write broker = instead.")
    if not re.fullmatch("[78][NEO][12]", link.bits):
        table.refuse('bits must give data bits, parity and stop bits, such as "8N1" or "7E1".')
    if link.boot_s is not None and link.boot_s < 0:
        table.refuse("boot is a time in seconds, and cannot be negative.")
    if link.format == "frames":
        if link.bits[0] != "8":
            table.refuse("frames need 8 data bits. Change bits.")
        for key in TEXT_KEYS:
            if key in table:
                table.refuse(f'{key} is for format = "lines". Remove it.')
    return link


def _broker(name: str, table: TomlTable) -> BrokerSettings:
    table.allow(["broker", "username", "password_file", "password_env", "status", *TLS_KEYS])
    link = table.check(parse_broker, name, table.need("broker", str))
    link = replace(
        link,
        username=table.get("username", str, link.username),
        password_file=table.file("password_file"),
        password_env=table.get("password_env", str, None),
        ca_file=table.file("ca_file"),
        cert_file=table.file("cert_file"),
        key_file=table.file("key_file"),
        status=table.get("status", str, _default_status()),
    )
    if link.status:
        check_topic(table, "status", link.status)
    table.check(check_broker, link)
    return link


def _default_status() -> str:
    return f"shred-edge/{socket.gethostname()}/status"


def read_telemetry(table: TomlTable, links: Links) -> TelemetrySettings | None:
    """Unless told otherwise: on the first broker that has a status topic, and beside that topic."""
    table.allow(["enabled", "link", "broker", "topic"])
    brokers = {name: link for name, link in links.items() if isinstance(link, BrokerSettings)}
    if "link" in table and "broker" in table:
        table.refuse("link and broker are both given. Keep one.")
    if "broker" in table:
        choices = [table.check(parse_broker, "telemetry", table.need("broker", str))]
    elif "link" in table:
        if (name := table.need("link", str)) not in brokers:
            fix = suggest(name, brokers) if brokers else 'Write broker = "mqtt://HOST" instead.'
            table.refuse(f'there is no link "{name}" to a broker. {fix}')
        choices = [brokers[name]]
    else:
        choices = [link for link in brokers.values() if link.status or table.entries]
    if not table.get("enabled", bool, bool(choices or table.entries)):
        return None
    if not choices:
        table.refuse('no link is a broker. Add broker = "mqtt://HOST" here.')
    beside = (choices[0].status or _default_status()).removesuffix("/status") + "/telemetry"
    return TelemetrySettings(choices[0], check_topic(table, "topic", table.get("topic", str, beside)))


def check_topic(table: TomlTable, key: str, topic: str) -> str:
    if "+" in topic or "#" in topic:
        table.refuse(f"{key} has a wildcard, so it could stand for several devices. Name one topic.")
    if topic.startswith("$share/"):
        table.refuse(f"{key} is a shared subscription, which splits messages up. Name the topic itself.")
    if not topic or not topic.isprintable() or len(topic.encode()) > 0xFFFF:
        table.refuse(f"{key} must be visible text, of at most 65535 bytes.")
    return topic
