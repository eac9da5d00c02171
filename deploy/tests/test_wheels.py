"""Which wheels each board gets, from a small index that has the gaps of the real one."""

import socket
import sys
import zipfile

import pytest
from packaging.utils import parse_wheel_filename

from shred_common.errors import ShredError
from shred_deploy.desktop import wheels
from shred_deploy.desktop.release_archive import ReleaseArchive, ReleaseOptions
from shred_deploy.desktop.targets import SYSTEMS, Target
from shred_deploy.desktop.wheels import Wheels
from testkit.factories.releases import POLICY
from testkit.factories.rigs import make_rig

DECLARED = [
    "ai-edge-litert>=1.4; platform_machine == 'x86_64' or platform_machine == 'aarch64'",
    "mcap>=1.6,<2; platform_machine != 'armv7l'",
    "numpy>=1.24",
    "tomli>=2; python_version < '3.11'",
    "torch; extra == 'desktop'",
    "pymodbus; extra == 'modbus'",
]
PURE, ARM64 = "py3-none-any", "manylinux_2_27_aarch64"
PYTHONS = ["cp310-cp310", "cp311-cp311", "cp313-cp313"]
INDEX = {
    **{
        f"{name}-{PURE}": []
        for name in ("pip-25.0", "tomli-2.0", "torch-2.6", "backport-1.0", "tqdm-4.0", "tqdm-5.0")
    },
    f"pymodbus-3.10-{PURE}": ["torch; extra == 'simulator'"],
    f"mcap-1.6-{PURE}": ["lz4", "zstandard", "tqdm"],
    **{f"numpy-{version}-{python}-{ARM64}": [] for version in ("1.26", "2.2") for python in PYTHONS},
    **{
        f"ai_edge_litert-2.0-{python}-{ARM64}": ["numpy", "tqdm<5", "backport; python_version < '3.11'"]
        for python in PYTHONS
    },
    **{
        f"tflite_runtime-2.14-{python}-manylinux_2_34_{machine}": ["numpy>=1.23"]
        for python in PYTHONS[:2]
        for machine in ("aarch64", "armv7l")
    },
}


def add_wheel(folder, stem, requirements):
    name, version, _ = stem.split("-", 2)
    lines = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
    with zipfile.ZipFile(folder / f"{stem}.whl", "w") as wheel:
        wheel.writestr(f"{name}-{version}.dist-info/WHEEL", "Wheel-Version: 1.0\n")
        described = "\n".join([*lines, *(f"Requires-Dist: {each}" for each in requirements)])
        wheel.writestr(f"{name}-{version}.dist-info/METADATA", described)


@pytest.fixture(autouse=True)
def index(tmp_path, monkeypatch):
    (folder := tmp_path / "index").mkdir()
    for stem, requirements in INDEX.items():
        add_wheel(folder, stem, requirements)
    settings = {"PIP_NO_INDEX": 1, "PIP_FIND_LINKS": folder, "XDG_CACHE_HOME": tmp_path, "PIP_CONSTRAINT": ""}
    for name, value in settings.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr(wheels.metadata, "requires", lambda _: DECLARED)
    return folder


def chosen(target, engine="auto", extras=()):
    found = dict(parse_wheel_filename(wheel.name)[:2] for wheel in Wheels(target, engine, extras).gather())
    assert all(found.pop(name) for name in ("pip", "mcap"))
    return {f"{name} {version}" for name, version in found.items()}


LITERT = {"ai-edge-litert 2.0", "numpy 2.2", "tqdm 4.0"}


@pytest.mark.parametrize(
    ("system", "engine", "expected"),
    [
        ("pi-bookworm-64", "auto", LITERT),
        ("pi-bookworm-64", "tflite-runtime", {"tflite-runtime 2.14", "numpy 1.26", "tqdm 5.0"}),
        ("pi-bookworm-32", "auto", {"tflite-runtime 2.14", "tqdm 5.0"}),
        ("pi-trixie-64", "auto", LITERT),
        ("pi-trixie-32", "auto", {"tqdm 5.0"}),
        ("jetpack-6", "auto", {*LITERT, "tomli 2.0", "backport 1.0"}),
    ],
)
def test_each_row_of_the_board_table_gets_its_wheels(system, engine, expected):
    assert chosen(Target.named(system), engine) == expected


@pytest.mark.parametrize("system", ["jetpack-4", "jetpack-5"])
def test_the_other_rows_are_too_old(system):
    with pytest.raises(ShredError, match=f"Python {SYSTEMS[system][0][:3]} is too old.*--python PATH"):
        Target.named(system)


def test_a_32_bit_board_with_no_numpy_is_told_what_to_install():
    with pytest.raises(ShredError, match="sudo apt install python3-numpy"):
        chosen(Target("3.11.2", "cp311", ["linux_armv7l"], numpy=None), "numpy")


def test_wheels_are_kept_for_when_there_is_no_index(index):
    first = chosen(Target.named("pi-trixie-64"), "numpy")

    index.rename(index.with_name("gone"))

    assert chosen(Target.named("pi-trixie-64"), "numpy") == first


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have their own cache folders")
def test_the_cache_is_where_the_first_release_kept_it(tmp_path):
    gathered = Wheels(Target.named("pi-trixie-64"), "numpy").gather()

    assert {wheel.parents[1] for wheel in gathered} == {tmp_path / "shred-edge/wheels"}


def test_an_index_that_does_not_answer_is_not_taken_for_one_with_no_interpreter(index, monkeypatch):
    for wheel in index.glob("ai_edge_litert*"):
        wheel.unlink()
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.delenv("PIP_NO_INDEX")
        monkeypatch.setenv("PIP_CONFIG_FILE", "/dev/null")
        monkeypatch.setenv("PIP_EXTRA_INDEX_URL", "")
        monkeypatch.setenv("PIP_INDEX_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("PIP_RETRIES", "1")

        with pytest.raises(ShredError, match="pip could not fetch"):
            chosen(Target.named("pi-bookworm-64"))


@pytest.mark.parametrize(
    ("glibc", "engine"), [(34, "ai-edge-litert 2.3"), (31, "ai-edge-litert 2.0"), (28, None)]
)
def test_litert_is_chosen_by_the_glibc_that_it_needs_and_not_by_its_tag(index, glibc, engine):
    add_wheel(index, f"ai_edge_litert-2.3-cp311-cp311-{ARM64}", ["numpy"])
    platforms = [*(f"manylinux_2_{minor}_aarch64" for minor in range(glibc, 16, -1)), "linux_aarch64"]

    found = chosen(Target("3.11.2", "cp311", platforms, numpy=None))

    assert next((each for each in found if "litert" in each), None) == engine


def test_a_board_gets_the_extra_that_its_links_need_and_only_then(tmp_path):
    target, rigfile = (
        Target.named("pi-trixie-64"),
        make_rig(tmp_path, {"modbus": "tcp://plc"}, {"a": {"register": 0}}),
    )
    extras = ReleaseArchive(POLICY, rigfile, ReleaseOptions()).extras

    assert chosen(target, "numpy", extras) - chosen(target, "numpy") == {"pymodbus 3.10"}
