"""Read a rig file's `[safety]` table: budgets, trips, what to fall back to, and who may make requests."""

import math
from collections.abc import Mapping

from shred_bridge.channels import Sensor
from shred_bridge.config.model import Incumbent, RequestTopic, Safety, Trip
from shred_bridge.links.mqtt.settings import check_topic
from shred_bridge.links.settings import LinkSettings
from shred_common.errors import suggest
from shred_common.toml_table import TomlTable


def read_safety(
    table: TomlTable, sensors: Mapping[str, Sensor], incumbents: Mapping[str, Incumbent]
) -> Safety:
    table.allow(["budget", "resume", "fallback", "trips", "requests"])
    fallback = table.choice("fallback", ["safe", "incumbent"])
    if fallback == "incumbent" and not incumbents:
        table.refuse("no actuator has an incumbent to fall back to. Add incumbent = { link = ... } to each.")
    entries = table.entries.get("trips", [])
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        table.refuse('trips must be a list of tables, such as [{ sensor = "T1", above = 60 }].')
    trips = (_trip(TomlTable(table.path, f"trip {n}", entry), sensors) for n, entry in enumerate(entries, 1))
    return Safety(read_budget(table), table.choice("resume", ["auto", "manual"]), fallback, tuple(trips))


def read_budget(table: TomlTable) -> float | None:
    budget: float | None = table.entries.get("budget")
    if budget not in (None, math.inf) and not (type(budget) is int and budget >= 0):
        table.refuse("budget must be a whole number of steps, or inf for no limit.")
    return budget


def read_request_topic(safety: TomlTable, links: Mapping[str, LinkSettings]) -> RequestTopic | None:
    if "requests" not in safety:
        return None
    table = safety.inner("requests")
    table.allow(["link", "topic"])
    brokers = {name: link.broker for name, link in links.items() if link.broker}
    if (name := table.need("link", str)) not in brokers:
        fix = suggest(name, brokers) if brokers else "Add one: requests come only over MQTT."
        table.refuse(f'there is no link "{name}" to a broker. {fix}')
    return RequestTopic(brokers[name], check_topic(table, "topic", table.need("topic", str)))


def _trip(table: TomlTable, sensors: Mapping[str, Sensor]) -> Trip:
    table.allow(["sensor", "above", "below", "setpoint", "beyond", "for_s"])
    trip = Trip(
        table.need("sensor", str),
        above=table.number("above", math.inf),
        below=table.number("below", -math.inf),
        setpoint=table.get("setpoint", str, None),
        beyond=table.number("beyond", math.inf),
        for_s=table.number("for_s", 0.0),
    )
    for name in trip.sensor, trip.setpoint:
        if name is not None and name not in sensors:
            table.refuse(f'there is no sensor "{name}". {suggest(name, sensors)}')
    if ("setpoint" in table) != ("beyond" in table) or trip.setpoint == trip.sensor:
        table.refuse("give both setpoint, as another sensor, and beyond, as the largest distance from it.")
    if all(map(math.isinf, (trip.above, trip.below, trip.beyond))):
        table.refuse("can never trip. Add above, below, or setpoint and beyond.")
    if trip.below >= trip.above or trip.beyond <= 0 or trip.for_s < 0:
        table.refuse("below must be less than above, beyond more than 0, and for_s at least 0.")
    low, high = sensors[trip.sensor].valid
    if high <= trip.above < math.inf or -math.inf < trip.below <= low:
        table.refuse(
            f"can never trip, since a reading of {trip.sensor} outside {low:g} to {high:g} counts as "
            "missing. Widen its valid range, or move the bound inside it."
        )
    return trip
