"""`pip install .` asks only for packages that the installing Python can have."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement

from shred_common.text_files import read_toml

ROOT = Path(__file__).parents[2]
PROJECT = read_toml(ROOT / "pyproject.toml")
DECLARED = PROJECT["tool"]["hatch"]["metadata"]["hooks"]["custom"]["dependencies"]


@pytest.fixture
def fitted(monkeypatch):
    """The hook's function. The build backend that calls it is installed only while pip builds."""
    interface = SimpleNamespace(MetadataHookInterface=object)
    monkeypatch.setitem(sys.modules, "hatchling.metadata.plugin.interface", interface)
    return runpy.run_path(ROOT / "hatch_build.py")["fitted"]


def applying(lines, machine, system="linux"):
    markers = {"platform_machine": machine, "sys_platform": system}
    return [each for each in map(Requirement, lines) if not each.marker or each.marker.evaluate(markers)]


@pytest.mark.parametrize(
    ("system", "machine", "is_64_bit", "glibc", "newest_litert", "has_mcap"),
    [
        pytest.param("linux", "aarch64", True, (2, 36), "2.4.1", True, id="Pi OS"),
        pytest.param("linux", "aarch64", False, (2, 36), None, False, id="32-bit Pi OS, 64-bit kernel"),
        pytest.param("linux", "armv8l", False, (2, 36), None, False, id="the same under linux32"),
        pytest.param("linux", "armv7l", False, (2, 36), None, False, id="32-bit Pi OS"),
        pytest.param("linux", "aarch64", True, (2, 31), "2.1.0", True, id="JetPack 5"),
        pytest.param("linux", "aarch64", True, (2, 27), None, True, id="JetPack 4"),
        pytest.param("linux", "x86_64", True, (2, 31), "2.4.1", True, id="Ubuntu 20.04"),
        pytest.param("win32", "AMD64", False, None, None, True, id="32-bit Python on Windows"),
        pytest.param("darwin", "arm64", True, None, "2.4.1", True, id="macOS"),
    ],
)
def test_each_system_gets_what_loads_there(
    fitted, system, machine, is_64_bit, glibc, newest_litert, has_mcap
):
    wanted = applying(fitted(DECLARED, machine, is_64_bit, glibc), machine, system)

    litert = [each.specifier for each in wanted if each.name == "ai-edge-litert"]
    allowed = [version for version in ("2.4.1", "2.1.1", "2.1.0") if all(version in each for each in litert)]
    assert (allowed[0] if litert else None) == newest_litert
    assert ("mcap" in {each.name for each in wanted}) == has_mcap
    assert {"numpy", "paho-mqtt", "pyserial"} <= {each.name for each in wanted}
