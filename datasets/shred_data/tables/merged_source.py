"""The source for a log whose channels each have their own rows, on one clock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shred_common.arrays import Float64
from shred_common.errors import InputError
from shred_data.tables.header import Header
from shred_data.tables.resample import Indices, episode_numbers
from shred_data.tables.table import LineNumbers, LogTable, check_size
from shred_data.tables.timestamps import unplaced_date

MAX_REPEATED_TIMES = 0.1  # the share of one channel's rows that may have the time of the row before
TIME_DECIMALS = 12  # 0.1 + 0.2 in one topic is the same time as 0.3 in another


class Channel(NamedTuple):
    """One column of one topic's table."""

    table: LogTable
    column: int


class _Topic(NamedTuple):
    """What was read from one topic, oldest first."""

    table: LogTable
    places: list[int]  # of its channels, among the columns that were asked for
    values: Float64
    times: Float64
    lines: LineNumbers
    runs: Indices  # rises by one where time restarts, or the episode changes


@dataclass(frozen=True)
class MergedSource:
    """Interleaves the rows of several tables by time. A row holds values only from its own table.

    The columns that all the tables share, such as their time, come first.
    """

    label: str
    header: Header
    channels: Sequence[Channel]  # for each column. A shared one is given as that of the first table
    row_word: str

    @classmethod
    def table(cls, label: str, channels: Mapping[str, Channel], changes_only: bool = False) -> LogTable:
        """Make one log of these channels, by name. See `Header` for `changes_only`."""
        tables = [channel.table for channel in channels.values()]
        first = tables[0]
        taken = {column for table, column in channels.values() if table is first}
        shared = {
            name: Channel(first, column)
            for column, name in enumerate(first.names)
            if column not in taken
            and name not in channels
            and all([each.unit(i) for i in each.alike(name)] == [first.unit(column)] for each in tables)
        }
        columns = shared | dict(channels)
        time = next(
            (i for i, each in enumerate(shared.values()) if each.column == first.source.header.time), None
        )
        units = [table.unit(column) for table, column in columns.values()]
        header = Header(list(columns), units, 0, 0, time, changes_only)
        return LogTable(cls(label, header, list(columns.values()), first.source.row_word))

    def first_cells(self, column: int) -> list[str]:
        table, own = self.channels[column]
        return table.source.first_cells(own)

    def has_timestamps(self, column: int) -> bool:
        table, own = self.channels[column]
        return table.source.has_timestamps(own)

    def texts(self, column: int) -> dict[int, str]:
        table, own = self.channels[column]
        return table.texts(own)

    def read(
        self, columns: Sequence[int], time_column: int | None, episode_column: int | None
    ) -> tuple[Float64, LineNumbers]:
        if time_column is None:
            raise InputError(
                f"{self.label}: its channels have rows of their own, and no time column to join them by. "
                "Give that column the same name and unit in each, and name it with --time."
            )
        places: dict[int, list[int]] = {}  # by table, with those of the commands last
        for place, column in enumerate(columns):
            if column not in (time_column, episode_column):
                key = id(self.channels[column].table)
                places[key] = [*places.pop(key, []), place]
        topics = [self._read_topic(each, columns, time_column, episode_column) for each in places.values()]
        self._check_one_clock(topics, time_column)

        times, lines, runs = (
            np.concatenate(each) for each in zip(*(topic[3:] for topic in topics), strict=True)
        )
        check_size(self.label, len(times) * len(columns))
        order = np.lexsort((times, runs))  # which is stable, so a reading precedes a command of the same time
        owners = np.repeat(np.arange(len(topics)), [len(topic.times) for topic in topics])[order]
        values = np.full((len(order), len(columns)), np.nan)
        for index, topic in enumerate(topics):
            newest = np.cumsum(owners == index) - 1
            filled = newest >= 0 if self.header.changes_only else owners == index
            values[np.ix_(filled, topic.places)] = topic.values[newest[filled]]
        values[:, columns.index(time_column)] = times[order]
        if episode_column is not None:
            values[:, columns.index(episode_column)] = runs[order]
        return values, lines[order]

    def _read_topic(
        self, places: list[int], columns: Sequence[int], time_column: int, episode_column: int | None
    ) -> _Topic:
        table, name = self.channels[columns[places[0]]].table, self.header.names[time_column]
        time = table.column(name)
        episode = [] if episode_column is None else [table.column(self.header.names[episode_column])]
        own = [self.channels[columns[place]].column for place in places]
        values, lines = table.read([*own, time, *episode], time, *episode)
        filled = ~np.isnan(values).all(axis=1)
        values, lines = values[filled], lines[filled]
        if (undated := np.isnan(values[:, len(own)])).any() or not len(lines):
            where = table.row(lines[undated.argmax()]) if len(lines) else "every row"
            raise InputError(
                f'{table.label}: {where} has no time in "{name}". Fill it in, or remove the row.'
            )
        if (np.diff(values[:, len(own)]) < 0).all():
            values, lines = values[::-1], lines[::-1]
        fractions, wholes = np.modf(values[:, len(own)])
        times = wholes + fractions.round(TIME_DECIMALS)
        repeated = np.diff(times) == 0
        if repeated.sum() > MAX_REPEATED_TIMES * len(times) and not self.header.changes_only:
            raise InputError(
                f"{table.label}: {table.row(lines[repeated.argmax() + 1])} has the time of the one before, "
                "as many do, so they cannot be put in order with other channels. Log a finer time, and keep "
                "each device's rows apart."
            )
        restarts = np.diff(times) < 0
        if episode:
            restarts |= np.diff(episode_numbers(values[:, -1])) > 0
        return _Topic(table, places, values[:, : len(own)], times, lines, np.r_[0, restarts.cumsum()])

    def _check_one_clock(self, topics: Sequence[_Topic], time_column: int) -> None:
        """Refuse topics that restart unevenly, that never overlap, or whose dates cannot be compared."""
        name, most = self.header.names[time_column], max(topics, key=lambda topic: topic.runs[-1])
        if most.runs[-1] and (self.header.changes_only or any(t.runs[-1] != most.runs[-1] for t in topics)):
            row = most.table.row(most.lines[(most.runs > 0).argmax()])
            raise InputError(
                f'{most.table.label}: "{name}" does not increase at {row}. '
                "Sort the rows by time, and save each run by itself."
            )
        firsts = (topic.table.source.first_cells(topic.table.column(name))[:1] for topic in topics)
        if len({unplaced_date(cell) for cells in firsts for cell in cells}) > 1:
            raise InputError(
                f"{self.label}: its channels begin on different dates, in which day and month cannot be told "
                "apart. Write the dates as 2025-02-03."
            )
        late, early = max(topics, key=lambda t: t.times.min()), min(topics, key=lambda t: t.times.max())
        if late.times.min() > early.times.max() and not self.header.changes_only:
            raise InputError(
                f"{late.table.label}: begins after {early.table.label} ends, so they cannot be joined. "
                "Give logs of one run, on one clock."
            )
