"""An output is replaced whole or not at all, and a user's own files survive."""

import pytest

from shred_common.atomic import new_file, new_folder
from shred_common.errors import InputError


def contents(folder):
    return {str(path.relative_to(folder)): path.read_text() for path in folder.rglob("*") if path.is_file()}


def write_file(folder):
    with new_file(folder / "out" / "marker") as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt


def write_folder(folder):
    with new_folder(folder / "out", "marker") as scratch:
        (scratch / "marker").write_text("half")
        raise KeyboardInterrupt


@pytest.mark.parametrize("write", [write_file, write_folder])
def test_a_failure_leaves_the_good_output_and_nothing_else(tmp_path, write):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/marker").write_text("good")

    with pytest.raises(KeyboardInterrupt):
        write(tmp_path)

    assert contents(tmp_path) == {"out/marker": "good"}


def test_a_new_folder_drops_our_old_files_and_keeps_the_users(tmp_path):
    (tmp_path / "out").mkdir()
    for name in ("marker", "episode-7", "notes.txt"):
        (tmp_path / "out" / name).write_text("old")

    with new_folder(tmp_path / "out", "marker", stale="episode-*") as scratch:
        (scratch / "marker").write_text("new")

    assert contents(tmp_path) == {"out/marker": "new", "out/notes.txt": "old"}


def test_somebody_elses_folder_is_not_replaced(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")

    with pytest.raises(InputError, match="Choose a new or an empty folder"), new_folder(tmp_path, "marker"):
        pass
