"""The build hook that fits the dependencies in pyproject.toml to the Python that is installing us.

Environment markers name the kernel's machine, and know nothing of the C library. So 32-bit Raspberry Pi OS,
which boots a 64-bit kernel, passes for aarch64, and pip would fail on wheels that do not exist for it.
"""

import platform
import sys
from typing import Any

from hatchling.metadata.plugin.interface import MetadataHookInterface
from packaging.requirements import Requirement

LITERT = "ai-edge-litert"


class Dependencies(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        library, version = platform.libc_ver()
        glibc = tuple(map(int, version.split(".")[:2])) if library == "glibc" else None
        is_64_bit = sys.maxsize > 2**32
        metadata["dependencies"] = fitted(self.config["dependencies"], platform.machine(), is_64_bit, glibc)


def fitted(declared: list[str], machine: str, is_64_bit: bool, glibc: tuple[int, ...] | None) -> list[str]:
    """Return the requirements, less those that markers would wrongly apply to this system."""
    unavailable, limits = set(), []
    if not is_64_bit:
        unavailable = {LITERT, "mcap"} if machine.startswith(("arm", "aarch")) else {LITERT}
    elif machine == "aarch64":  # LiteRT's wheels for it need a newer glibc than their tags say
        if not glibc or glibc < (2, 30):
            unavailable = {LITERT}
        elif glibc < (2, 34):
            limits = [f"{LITERT}<=2.1.0; platform_machine == 'aarch64'"]
    # Narrowed, and not removed, since `flash` reads them to choose wheels for other machines.
    return [
        f"{line} and platform_machine != '{machine}'" if Requirement(line).name in unavailable else line
        for line in declared
    ] + limits
