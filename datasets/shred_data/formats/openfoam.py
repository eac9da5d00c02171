"""What OpenFOAM's function objects write under postProcessing/, such as probes and forces."""

import re
from collections.abc import Iterator

from shred_common.errors import InputError
from shred_data.formats.csv import TextFile
from shred_data.tables.header import Header, Row
from shred_data.tables.table import LogTable
from shred_data.tables.text_source import TextSource

_PROBE = re.compile(r"#\s*Probe\s+(\d+)\s+\(")
_NAMES = re.compile(r"#\s*Time\b(.*)")
_NAME = re.compile(r"([^\s()]*)\(([^()]*[\s,][^()]*)\)|\S+")  # forces(pressure viscous) stands for two
_VALUE = re.compile(r"\(([^()]*)\)|[^\s()]+")  # a scalar, or a vector or tensor in brackets
_WORD = re.compile(r"[^\s(),]+")


def read_function_object(file: TextFile) -> LogTable | None:
    """Read a file of probes, or one with values in brackets. A vector NAME gives NAME[0] and so on."""
    probes = [match[1] for _, text in file.head if (match := _PROBE.match(text))]
    titles = [(line, match[1]) for line, text in file.head if (match := _NAMES.match(text))]
    line, first = next(_data_lines(file), (0, ""))
    if not first or not (probes or (titles and re.search(r"\s\(", first))):
        return None
    names = probes or _names(titles[0][1])
    widths = [0 if match[1] is None else len(match[1].split()) for match in _VALUE.finditer(first)][1:]
    if len(names) == len(widths):
        names = [
            each
            for name, width in zip(names, widths, strict=True)
            for each in [f"{name}[{index}]" for index in range(width)] or [name]
        ]
    elif len(names) != sum(width or 1 for width in widths):
        raise InputError(
            f"{file.path}: line {line} has {len(widths)} values, and the header names {len(names)}. "
            'Give it a line such as "# Time a b", with one name for each.'
        )

    def rows() -> Iterator[Row]:
        for line, text in _data_lines(file):
            cells = text.replace("(", " ").replace(")", " ").split()
            is_cut = text.count("(") > text.count(")")  # as the last line is while the solver runs
            yield Row(line, cells[:-1] if is_cut else cells, text.endswith("\n"))

    header = Header(["Time", *names], ["s", *[""] * len(names)], titles[0][0] if titles else 0, 0, time=0)
    return TextSource.table(str(file.path), header, rows)


def _names(title: str) -> list[str]:
    names = []
    for match in _NAME.finditer(title):
        prefix = f"{match[1]}." if match[1] else ""
        names += [prefix + word for word in _WORD.findall(match[2])] if match[2] else [match[0]]
    return names


def _data_lines(file: TextFile) -> Iterator[tuple[int, str]]:
    return ((line, text) for line, text in file.lines() if text.strip() and not text.startswith("#"))
