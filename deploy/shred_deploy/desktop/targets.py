"""Kinds of board, as far as wheels care: one that has described itself, or a stock system by name."""

from collections.abc import Sequence
from dataclasses import dataclass

from shred_common.errors import ShredError
from shred_deploy.desktop.bootstrap import OLDEST, too_old

# Python, the minor version of glibc, the processor, and the NumPy of the system's own packages where needed.
SYSTEMS = {
    "pi-bookworm-64": ("3.11.2", 36, "aarch64", None),
    "pi-bookworm-32": ("3.11.2", 36, "armv7l", "1.24.2"),
    "pi-trixie-64": ("3.13.5", 41, "aarch64", None),
    "pi-trixie-32": ("3.13.5", 41, "armv7l", "2.2.4"),
    "jetpack-6": ("3.10.12", 35, "aarch64", None),
    "jetpack-5": ("3.8.10", 31, "aarch64", None),
    "jetpack-4": ("3.6.9", 27, "aarch64", None),
}


@dataclass(frozen=True)
class Target:
    python: str
    abi: str
    platforms: Sequence[str]  # as in a wheel's name, best first
    numpy: str | None  # the version that the system has

    @classmethod
    def named(cls, system: str) -> "Target":
        python, glibc, machine, numpy = SYSTEMS[system]
        major, minor, _ = map(int, python.split("."))
        if [major, minor] < OLDEST:
            raise ShredError(f"{system}: {too_old(f'{major}.{minor}')}")
        families = [*(f"manylinux_2_{version}" for version in range(glibc, 16, -1)), "manylinux2014", "linux"]
        return cls(python, f"cp{major}{minor}", [f"{family}_{machine}" for family in families], numpy)

    @property
    def machine(self) -> str:
        """Of Python, and not of the kernel. armv8l is what a 32-bit program is told by a 64-bit one."""
        plain = next(name for name in self.platforms if name.startswith("linux_"))
        return plain.removeprefix("linux_").replace("armv8l", "armv7l")

    def markers(self) -> dict[str, str]:
        """What a requirement's marker is evaluated against. pip would take the desktop's."""
        return {
            "python_version": ".".join(self.python.split(".")[:2]),
            "python_full_version": self.python,
            "implementation_version": self.python,
            "implementation_name": "cpython",
            "platform_python_implementation": "CPython",
            "platform_machine": self.machine,
            "platform_system": "Linux",
            "sys_platform": "linux",
            "os_name": "posix",
            "extra": "",
        }
