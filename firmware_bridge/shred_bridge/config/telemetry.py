"""Read a rig file's `[telemetry]` table: the broker and the topic that the monitor listens to."""

from collections.abc import Mapping

from shred_bridge.config.model import TelemetrySettings
from shred_bridge.links.mqtt.settings import check_topic, default_status_topic, parse_broker
from shred_bridge.links.settings import LinkSettings
from shred_common.errors import suggest
from shred_common.toml_table import TomlTable


def read_telemetry(table: TomlTable, links: Mapping[str, LinkSettings]) -> TelemetrySettings | None:
    """Return where telemetry goes, or None if it is off.

    By default it goes to the first broker that has a status topic, next to that topic.
    """
    table.allow(["enabled", "link", "broker", "topic"])
    brokers = {name: link.broker for name, link in links.items() if link.broker}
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
        choices = [broker for broker in brokers.values() if broker.status or table.entries]
    if not table.get("enabled", bool, bool(choices or table.entries)):
        return None
    if not choices:
        table.refuse('no link is a broker. Add broker = "mqtt://HOST" here.')
    broker = choices[0]
    default_topic = (broker.status or default_status_topic()).removesuffix("/status") + "/telemetry"
    return TelemetrySettings(broker, check_topic(table, "topic", table.get("topic", str, default_topic)))
