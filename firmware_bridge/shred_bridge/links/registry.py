"""The table of link types, which other packages can extend through an entry point.

A `[links.NAME]` table is recognised by one key: `port` makes it a serial link, for instance.
To add a type that is recognised by `can`, derive a class from `LinkSettings` and declare it in your
package's `pyproject.toml`:

    [project.entry-points."shred_edge.links"]
    can = "my_package:CanSettings"

Built-in keys are tried first, so a new type cannot use one of them for a setting of its own.
"""

from importlib import import_module

from shred_bridge.links.settings import NO_PASSWORD, LinkSettings
from shred_common.toml_table import TomlTable

ENTRY_POINT_GROUP = "shred_edge.links"

# Identifying key: (module, class). A module is imported only when a rig file needs it.
LINK_TYPES = {
    "broker": ("shred_bridge.links.mqtt.settings", "BrokerSettings"),
    "modbus": ("shred_bridge.links.modbus.settings", "ModbusSettings"),
    "udp": ("shred_bridge.links.udp.settings", "UdpSettings"),
    "port": ("shred_bridge.links.serial.settings", "SerialSettings"),
}


def read_link(name: str, table: TomlTable) -> LinkSettings:
    """Read `[links.NAME]` as the type of link that its keys identify, or raise `InputError`."""
    if "password" in table:
        table.refuse(NO_PASSWORD)
    key = next((key for key in LINK_TYPES if key in table), None)
    link_type = _built_in_type(key) if key else _installed_type(table)
    table.allow(link_type.KEYS)
    return link_type.from_table(name, table)


def _built_in_type(key: str) -> type[LinkSettings]:
    module, class_name = LINK_TYPES[key]
    link_type: type[LinkSettings] = getattr(import_module(module), class_name)
    return link_type


def _installed_type(table: TomlTable) -> type[LinkSettings]:
    """Find the type among entry points. That reads every installed package's metadata, which is slow."""
    from importlib.metadata import entry_points

    installed = entry_points(group=ENTRY_POINT_GROUP)
    matches = [entry for entry in installed if entry.name in table]
    if not matches:
        extra_keys = sorted(installed.names)
        built_in_keys = [key for each in LINK_TYPES for key in _built_in_type(each).KEYS]
        table.allow([*LINK_TYPES, *extra_keys, *built_in_keys])  # a misspelt key is the likeliest cause
        others = "".join(f" nor {key} = ..." for key in ["udp", "modbus", *extra_keys])
        table.refuse(f'says neither port = "/dev/..." nor broker = "mqtt://..."{others}. Add one.')
    if len(matches) > 1:
        rivals = " and ".join(sorted(f"{entry.name} ({entry.value})" for entry in matches))
        table.refuse(f"matches several link types: {rivals}. Remove a key, or uninstall a package.")

    entry = matches[0]
    subject = f'the link type "{entry.name}" ({entry.value})'
    try:
        link_type = entry.load()
    except Exception as error:  # noqa: BLE001  (another package's import can raise anything)
        table.refuse(f"{subject} does not load: {error!r}. Reinstall its package.")
    if not (isinstance(link_type, type) and issubclass(link_type, LinkSettings)):
        table.refuse(f"{subject} is not derived from LinkSettings. Fix its package's entry point.")
    return link_type
