"""Debian systems that stand in for boards, built from this machine's mirror and cached between runs."""

import hashlib
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from testkit import requirements

SUITE = "bookworm"
# As on a minimal image, there is neither pip nor python3-venv. netcat carries SSH into the namespace.
BOARD = ["systemd", "systemd-sysv", "dbus", "openssh-server", "python3", "sudo", "netcat-openbsd"]
ARM = {"arm64": ["python3", "libstdc++6"], "armhf": ["python3", "libstdc++6", "python3-numpy"]}
# One core of a Cortex-A72. Without these files qemu shows this machine's, on which LiteRT for ARM crashes.
PROCESSOR = {
    "proc/cpuinfo": "processor\t: 0\nFeatures\t: fp asimd evtstrm crc32 cpuid\nCPU implementer\t: 0x41\n"
    "CPU architecture: 8\nCPU variant\t: 0x0\nCPU part\t: 0xd08\nCPU revision\t: 3\n\n",
    **{f"sys/devices/system/cpu/{name}": "0\n" for name in ("online", "possible", "present")},
}


def board_root():
    """The root folder of a Debian system that boots. It is cached, so copy it before changing it."""
    if os.name != "posix" or os.geteuid() != 0:
        pytest.skip("needs root, to boot a container: sudo make test-board")
    debootstrap = requirements.tool("debootstrap", "debootstrap")

    def build(root):
        _run(debootstrap, "--variant=minbase", f"--include={','.join(BOARD)}", SUITE, root, _mirror())
        for bulk in ("var/cache/apt/archives", "var/lib/apt/lists", "usr/share/doc", "usr/share/locale"):
            shutil.rmtree(root / bulk)

    return _cached("board", BOARD, build)


def arm_root(architecture):
    """A folder with Debian's Python for an ARM architecture, for qemu. The host's apt state is untouched."""
    apt, dpkg = requirements.tool("apt-get", "apt"), requirements.tool("dpkg-deb", "dpkg")

    def build(root):
        state = root / "apt"
        for folder in ("lists/partial", "archives/partial"):
            (state / folder).mkdir(parents=True)
        (state / "status").touch()
        (state / "sources.list").write_text(f"deb {_mirror()} {SUITE} main\n")
        settings = {
            "APT::Architecture": architecture,
            "APT::Architectures": architecture,
            "Acquire::Languages": "none",
            "Dir::State": state,
            "Dir::State::status": state / "status",
            "Dir::Cache": state,
            "Dir::Etc::SourceList": state / "sources.list",
            "Dir::Etc::SourceParts": "-",
        }
        options = [f"-o{name}={value}" for name, value in settings.items()]
        _run(apt, *options, "update")
        _run(apt, *options, "install", "-y", "--download-only", "--no-install-recommends", *ARM[architecture])
        for package in state.glob("archives/*.deb"):
            _run(dpkg, "-x", package, root)
        shutil.rmtree(state)
        for library in [*root.glob("usr/lib/*/blas/*"), *root.glob("usr/lib/*/lapack/*")]:
            library.rename(library.parents[1] / library.name)  # what update-alternatives would see to
        for name, text in PROCESSOR.items() if architecture == "arm64" else ():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(text)

    return _cached(architecture, [ARM[architecture], PROCESSOR], build)


def _cached(name, recipe, build):
    """The folder that `build` fills, built once for each `recipe` even if tests run in parallel."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "shred-edge-tests")
    root = cache / f"{name}-{hashlib.sha256(repr([SUITE, recipe]).encode()).hexdigest()[:8]}"
    cache.mkdir(parents=True, exist_ok=True)
    with root.with_suffix(".lock").open("w") as lock:
        fcntl = pytest.importorskip("fcntl", reason="needs Linux")
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not root.exists():
            partial = root.with_suffix(".partial")
            _run("rm", "-rf", "--one-file-system", partial)
            build(partial)
            partial.rename(root)
    return root


def _mirror():
    listing = [requirements.tool("apt-get", "apt"), "indextargets", "--format", "$(REPO_URI)"]
    mirrors = subprocess.check_output([*listing, "Origin: Debian", "Label: Debian"], text=True).split()
    if not mirrors:
        pytest.skip("needs a Debian mirror among apt's sources: run apt-get update on Debian")
    return mirrors[0]


def _run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
