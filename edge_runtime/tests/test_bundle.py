"""A bundle that is damaged, altered or too large is refused by name."""

import json
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shred_edge import InputError
from shred_runtime.bundle import archive as bundles
from shred_runtime.bundle.archive import Bundle
from testkit.factories.models import random_bundle


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    path = tmp_path_factory.mktemp("bundle") / "good.shred"
    random_bundle(hidden=4, decoder=(4,))[1].write(path)
    return path


def rezipped(good, path, change):
    with zipfile.ZipFile(good) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def with_manifest(**changes):
    def change(members):
        members["manifest.json"] = json.dumps({**json.loads(members["manifest.json"]), **changes})

    return change


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (with_manifest(format=3), "format 3, which is newer.*Upgrade"),
        (with_manifest(sensors=["s1", "s0", "s2"]), "manifest.json does not match its SHA-256"),
        (lambda m: m.update({"bases/0.npy": m["bases/2.npy"]}), "bases/0.npy does not match its SHA-256"),
        (lambda m: m.pop("graphs/act.int8.tflite"), "damaged.*graphs/act.int8.tflite"),
        (lambda m: m.pop("manifest.json"), "damaged.*manifest.json"),
        (lambda m: m.update({"manifest.json": "[]"}), "damaged"),
        (lambda m: m.update({"manifest.json": "[" * 100_000}), "damaged"),
        (lambda m: m.update({"manifest.json": " " * (17 << 20)}), "too large"),
        (lambda m: m.update({"bases/0.npy": bytes(64 << 20)}), "too large for its file"),
        (lambda m: m.update({"extra.py": "print()"}), "'extra.py', which its manifest does not list"),
    ],
)
def test_a_changed_bundle_is_refused_by_name(good, tmp_path, change, cause):
    with pytest.raises(InputError, match=f"bad.shred: .*{cause}"):
        Bundle.load(rezipped(good, tmp_path / "bad.shred", change))


def test_an_oversized_bundle_is_refused_before_anything_is_unpacked(good, monkeypatch):
    monkeypatch.setattr(bundles, "MAX_BYTES", 1000)
    monkeypatch.delattr(zipfile.ZipFile, "read")

    with pytest.raises(InputError, match="too large"):
        Bundle.load(good)


@settings(max_examples=300)
@given(where=st.floats(0, 1, exclude_max=True), flip=st.integers(1, 255), truncate=st.booleans())
def test_any_damage_is_refused_or_changes_nothing(good, where, flip, truncate):
    content, damaged = bytearray(good.read_bytes()), good.with_name("damaged.shred")
    index = int(where * len(content))
    content[index] ^= flip
    damaged.write_bytes(content[:index] if truncate else content)

    try:
        loaded = Bundle.load(damaged)
    except InputError as error:
        message = str(error)
    else:
        original = Bundle.load(good)
        assert (loaded.manifest, loaded.members) == (original.manifest, original.members)
        return
    assert message.startswith(str(damaged))
