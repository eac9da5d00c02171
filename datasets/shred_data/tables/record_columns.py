"""Tells apart the columns of a CSV record, as `run --record` and `replay` write it.

A name may occur twice in a record: a sensor may be called `mode`, or share its name with an actuator. So a
column's role is found from its place, and a name is looked up only among the columns of one role.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from shred_data.tables.column_names import OWN_COLUMNS, USED, normalise_name
from shred_data.tables.table import LogTable


@dataclass(frozen=True)
class RecordColumns:
    """One table, seen four times: each view finds only the columns of one role."""

    own: LogTable  # step, time and mode, and any column that a user has added to mark episodes
    readings: LogTable
    used: LogTable
    commands: LogTable

    @classmethod
    def of(cls, table: LogTable) -> "RecordColumns | None":
        """The roles of a table's columns, or None if it is not a record."""
        if not all(map(table.has, OWN_COLUMNS)) or not any(map(_is_used, table.names)):
            return None
        # Once a spreadsheet has moved the columns, there are only their names to go by.
        return cls._as_written(table) or cls(table, table, table, table)

    @classmethod
    def _as_written(cls, table: LogTable) -> "RecordColumns | None":
        """The roles, if the record's own columns come first and each NAME.used follows its NAME."""
        names, own = table.names, range(len(OWN_COLUMNS))
        readings, used, others = list[int](), list[int](), list[int]()
        columns = iter(range(len(own), len(names)))
        for column in columns:
            if names[column + 1 : column + 2] == [names[column] + USED]:
                readings.append(column)
                used.append(next(columns))
            else:
                others.append(column)
        if names[: len(own)] != OWN_COLUMNS or any(_is_used(names[column]) for column in others):
            return None
        unambiguous = [column for column in others if normalise_name(names[column]) not in OWN_COLUMNS]
        return cls(*map(table.among, ([*own, *unambiguous], readings, used, others)))

    def has_sensors(self, sensors: Iterable[str]) -> bool:
        return all(self.used.has(name + USED) for name in sensors)


def _is_used(name: str) -> bool:
    return name.lower().endswith(USED)
