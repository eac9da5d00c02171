"""Rig and config files, after a Windows editor has had them."""

import pytest

from shred_common.errors import InputError
from shred_common.text_files import read_toml

TEXT = '# in °C\nport = "COM3"\nvalid = [-55, 84]\n'


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        TEXT.replace("\n", "\r\n").encode() + b"\x1a",
        TEXT.replace('"COM3"', "“COM3”").replace("-55", "–55").replace(" = ", "\xa0= ").encode(),
        TEXT.replace("valid", "\ufeffvalid").encode(),
    ],
)
def test_what_editors_do_changes_nothing(tmp_path, content):
    (tmp_path / "rig.toml").write_bytes(content)

    assert read_toml(tmp_path / "rig.toml") == {"port": "COM3", "valid": [-55, 84]}


def test_curly_quotes_within_a_value_are_kept(tmp_path):
    (tmp_path / "rig.toml").write_text('topic = "“a”"\nport = “COM3”', encoding="utf-8")

    assert read_toml(tmp_path / "rig.toml") == {"topic": "“a”", "port": "COM3"}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("rig.toml", '# °C\ntopic = "débit"'.encode("cp1252"), "line 2 is not UTF-8"),
        ("rig.toml", rb'ca = "C:\Users\lab\ca.pem"', "line 1.*single quotes"),
        ("rig.toml.txt", b"", "Notepad may have saved it as rig.toml.txt"),
    ],
)
def test_what_cannot_be_guessed_is_refused_with_its_fix(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)

    with pytest.raises(InputError, match=message):
        read_toml(tmp_path / "rig.toml")
