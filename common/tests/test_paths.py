"""Paths that no shell has expanded, and files that a full disk has cut."""

from pathlib import Path

import pytest

from shred_common import growing_files
from shred_common.errors import InputError
from shred_common.paths import matching_paths
from shred_common.toml_table import TomlTable


@pytest.mark.parametrize("text", ["~.secrets/pw", "~no-such-user/pw", "pw\0", "~\0"])
def test_a_path_that_cannot_be_expanded_is_refused_by_its_key(text):
    table = TomlTable(Path("rig.toml"), 'link "lab"', {"password_file": text})

    with pytest.raises(InputError, match=r'rig\.toml: link "lab": password_file '):
        table.file("password_file")


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("day[1]/episode*.csv", ["episode1.csv", "episode2.csv", "episode[2].csv"]),
        ("~/day[1]/*1.csv", ["episode1.csv"]),
        ("day?1?/episode[12].csv", ["episode1.csv", "episode2.csv"]),
        ("day[1]/episode[2].csv", ["episode[2].csv"]),
        ("day[1]/*.xlsx", []),
        ("x" * 5000, []),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_pattern_stands_for_the_files_that_it_matches(tmp_path, monkeypatch, pattern, names):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("day[1]").mkdir()
    for name in "episode2.csv", "episode1.csv", "episode[2].csv", "~$episode1.csv", ".episode1.csv":
        Path("day[1]", name).touch()

    assert [path.name for path in matching_paths(Path(pattern))] == names


@pytest.mark.parametrize(
    ("cut", "whole"),
    [(b"a\n0.125\n0.1", b"a\n0.125\n"), (b"a\n0.123456789", b"a\n"), (b"a\n", b"a\n"), (b"a", b"")],
)
def test_only_a_partial_line_is_dropped(tmp_path, monkeypatch, cut, whole):
    monkeypatch.setattr(growing_files, "SCAN_BYTES", 4)
    (tmp_path / "log.csv").write_bytes(cut)

    growing_files.drop_partial_line(tmp_path / "log.csv")

    assert (tmp_path / "log.csv").read_bytes() == whole
