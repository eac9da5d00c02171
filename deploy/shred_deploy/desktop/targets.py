"""The platform that wheels are chosen for: as a board describes itself, or a stock system by name."""

from collections.abc import Sequence
from dataclasses import dataclass

from shred_common.errors import ShredError
from shred_deploy.desktop.bootstrap import MIN_PYTHON, too_old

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
    """What decides which wheels a board can install."""

    python: str  # the full version, such as "3.11.2"
    abi: str  # such as "cp311"
    platforms: Sequence[str]  # as in a wheel's name, best first
    numpy: str | None  # the version that the system has

    @classmethod
    def named(cls, system: str) -> "Target":
        """The target of one of `SYSTEMS`. Raises ShredError if its Python is too old."""
        python, glibc, machine, numpy = SYSTEMS[system]
        major, minor, _ = map(int, python.split("."))
        if [major, minor] < MIN_PYTHON:
            raise ShredError(f"{system}: {too_old(f'{major}.{minor}')}")
        families = [*(f"manylinux_2_{version}" for version in range(glibc, 16, -1)), "manylinux2014", "linux"]
        return cls(python, f"cp{major}{minor}", [f"{family}_{machine}" for family in families], numpy)

    @property
    def machine(self) -> str:
        """The architecture that Python was built for, which need not be the kernel's.

        A 64-bit kernel may report armv8l to a 32-bit program, whose wheels are those of armv7l.
        """
        plain = next(name for name in self.platforms if name.startswith("linux_"))
        return plain.removeprefix("linux_").replace("armv8l", "armv7l")

    def markers(self) -> dict[str, str]:
        """The board's environment markers (PEP 508), against which a requirement is evaluated."""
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
