"""Read the keys that choose a sensor's lines or messages, on any link that carries text."""

from collections.abc import Iterator
from typing import Any

from shred_bridge.channels import MAX_COLUMNS, TextAddress
from shred_common.toml_table import TomlTable

MAX_EXACT_INTEGER = 2**53  # in a float, as which every number in a message is read


def read_text_address(table: TomlTable) -> TextAddress | None:
    """Read a sensor's `where`, `query` and `line`. Return None if it has none of them."""
    where = tuple(_conditions(table, table.get("where", dict, dict[str, Any]()), ""))
    address = TextAddress(where, table.get("query", str, None), table.count("line", None, most=MAX_COLUMNS))
    return None if address == TextAddress() else address


def _conditions(table: TomlTable, where: dict[str, Any], path: str) -> Iterator[tuple[str, str | float]]:
    """Yield each label and its value. TOML reads `device.id = 7` as a table within a table."""
    for label, wanted in where.items():
        if isinstance(wanted, dict):
            yield from _conditions(table, wanted, f"{path}{label}.")
        elif isinstance(wanted, str) and wanted.strip():
            yield path + label, wanted.strip()
        elif isinstance(wanted, int | float) and abs(wanted) < MAX_EXACT_INTEGER:
            yield path + label, wanted
        else:
            table.refuse(
                f"where must give {path}{label} as text, true, false, or a number of up to 15 digits."
            )
