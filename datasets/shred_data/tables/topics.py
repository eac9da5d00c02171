"""Joins logs that each hold some of the channels: a file, a sheet or a structure for each topic."""

from collections.abc import Mapping, Sequence

from shred_common.errors import InputError, suggest
from shred_data.tables.merged_source import Channel, MergedSource
from shred_data.tables.table import LogTable
from shred_data.tables.time_column import TimeColumn


def join_topics(label: str, topics: Mapping[str, LogTable], wanted: Sequence[str]) -> dict[str, LogTable]:
    """Make a log of the wanted channels for each run, by its first topic. Empty if these are not topics.

    Args:
        label: The folder or file that holds them all.
        topics: The tables, each by the name of its file or sheet.
        wanted: Column names. TOPIC.COLUMN looks only in the tables whose name contains TOPIC. A topic
            with one column beside its time also goes by its own name.

    Raises:
        InputError: No topic has a channel, or it is unclear which of several is meant.
    """
    if len(topics) < 2 or any(all(map(table.has, wanted)) for table in topics.values()):
        return {}
    holders = {name: _holders(name, topics) for name in wanted}
    if absent := next((name for name in wanted if not holders[name]), None):
        if len({tuple(table.names) for table in topics.values()}) == 1:
            return {}
        known = dict.fromkeys(name for table in topics.values() for name in table.names if name)
        raise InputError(f'{label}: none of its logs has a column "{absent}". {suggest(absent, known)}')

    by_run = {name: _by_run(list(found)) for name, found in holders.items()}
    runs = by_run[wanted[0]].keys()
    if any(not each or each.keys() != runs for each in by_run.values()):
        name = max(wanted, key=lambda name: len(holders[name]))
        first, second, *_ = holders[name]
        raise InputError(
            f'{label}: "{name}" is in both {first} and {second}. Choose one, as in '
            f'"{first}.{holders[name][first]}", or put each run in a folder of its own.'
        )
    logs = {}
    for run in runs:
        channels: dict[str, Channel] = {}
        used = dict.fromkeys(by_run[name][run] for name in wanted)
        for name in wanted:
            table, column = topics[topic := by_run[name][run]], holders[name][topic]
            suffix = "[{}]" if table.alike(f"{column}[0]") else ""
            channels |= {
                name + suffix.format(i): Channel(table, c) for i, c in enumerate(table.field(column))
            }
        logs[next(iter(used))] = MergedSource.table(f"{label} ({' + '.join(used)})", channels)
    return logs


def _holders(name: str, topics: Mapping[str, LogTable]) -> dict[str, str]:
    """The topics that have this channel, each with the name of its column there."""
    if found := {topic: name for topic, table in topics.items() if table.has(name)}:
        return found
    for dot in (index for index, character in enumerate(name) if character == "." and index):
        part, column = name[:dot], name[dot + 1 :]
        named = [part] if part in topics else [topic for topic in topics if part in topic]
        if found := {topic: column for topic in named if topics[topic].has(column)}:
            return found
    if table := topics.get(name):
        time = TimeColumn.by_name(table, ())
        if time and len(table.names) == 2:
            return {name: table.names[1 - time.column]}
    return {}


def _by_run(topics: list[str]) -> dict[str, str]:
    """One topic's names, each by the part that sets it apart from the others, which names its run.

    Empty if they end in 0, 1 and so on, since that is also how PX4 numbers the devices of one run.
    """
    start, end = _shared_length(topics), _shared_length([topic[::-1] for topic in topics])
    runs = {topic[start : len(topic) - end]: topic for topic in topics}
    return {} if len(runs) < len(topics) or (not end and "0" in runs) else runs


def _shared_length(names: list[str]) -> int:
    """The number of characters with which all the names begin."""
    places = enumerate(zip(*names, strict=False))
    return next((index for index, each in places if len(set(each)) > 1), min(map(len, names)))
