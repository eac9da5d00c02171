"""`shred_edge.preview`: how data will be read, before any time is spent on training."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

from shred_common.atomic import check_writable
from shred_common.errors import InputError, suggest
from shred_data.dataset import common_period, read_demonstrations
from shred_data.selection import DataSelection
from shred_data.summary import DataSummary, summarise
from shred_edge.api.paths import as_paths, refuse_to_overwrite
from shred_edge.extras import desktop_extra
from shred_train.settings import load_settings

DATA_OPTIONS = [field.name for field in fields(DataSelection)]


def preview(
    data: str | PathLike[str] | Sequence[str | PathLike[str]],
    *,
    config: str | PathLike[str] | None = None,
    report: str | PathLike[str] | None = None,
    **options: Any,
) -> DataSummary:
    """Read data exactly as `train` and `identify` do, and describe what they would be given.

    It needs no torch, and reads text logs without the desktop extra.

    Args:
        data: A file or folder of demonstrations, or a list of them.
        config: A TOML file of `train`'s settings, of which the data options are used.
        report: An HTML file to write, with a plot of each channel.
        **options: How to read the data, as for `train`: `sensors`, `controls`, `period`, `time`, `skip`,
            `setpoints`, `limits`, `applied` and `seed`.

    Returns:
        A dictionary with these keys, as `shred-edge preview --json` prints it. A control of several values
        gives the channels NAME[0], NAME[1] and so on, or `rms(NAME)` if it has more than 32.

        period_s: the time between steps.
        channels: by name, each one's `role`, `unit`, `min` and `max`, the number of steps at which it is
            `missing`, and the `longest_gap` of such steps.
        episodes: a dictionary for each, with its `label`, its number of `rows`, how many readings are
            `missing`, and the `first` and `last` row by channel. A missing reading is None.
        estimates: the number of values in each further field, which a policy can learn to estimate.
        notes: sentences on what was resampled, joined, cut or left out, and on channels that look wrong.

    Raises:
        InputError: An option is wrong, or the data cannot be read, are ambiguous or have no period.
    """
    if unknown := options.keys() - set(DATA_OPTIONS):
        raise InputError(
            f'preview: there is no option "{min(unknown)}". {suggest(min(unknown), DATA_OPTIONS)}'
        )
    settings, paths = load_settings(Path(config) if config else None, options, "preview"), as_paths(data)
    with _collected_notes() as notes:
        episodes = read_demonstrations(paths, settings)
    settings.check_names(episodes[0].sensors, list(episodes[0].controls))
    summary = summarise(episodes, common_period(episodes, settings.period), settings, notes)
    if report:
        refuse_to_overwrite(Path(report), *paths, *(episode.path for episode in episodes))
        check_writable(Path(report))
        with desktop_extra("preview --report"):
            from shred_edge.report.preview_page import write_preview
        name = ", ".join(path.resolve().name for path in paths[:3])
        write_preview(Path(report), name, summary, episodes, settings)
    return summary


class _NoteCollector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.notes: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.notes.append(record.getMessage())


@contextmanager
def _collected_notes() -> Iterator[list[str]]:
    """Gather what the readers log, whatever the caller's level of logging, in place of showing it."""
    logger, collector = logging.getLogger("shred_data"), _NoteCollector()
    handlers, level, propagate = logger.handlers, logger.level, logger.propagate
    logger.handlers, logger.propagate = [collector], False
    logger.setLevel(logging.INFO)
    try:
        yield collector.notes
    finally:
        logger.handlers, logger.propagate = handlers, propagate
        logger.setLevel(level)
