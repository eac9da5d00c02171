"""Find what a rig file allows, but its author may not have meant."""

import math
from collections.abc import Iterator

from shred_bridge.config.model import RigFile


def limit_warnings(rigfile: RigFile) -> Iterator[tuple[str, str]]:
    """Yield the finding and the fix for each actuator whose commands have no lower or no upper limit."""
    for actuator in rigfile.actuators.values():
        missing = [key for key in ("min", "max") if math.isinf(getattr(actuator, key))]
        if missing and actuator.encoding != "coefficients":  # only the far end can limit those
            yield (
                f'actuator "{actuator.name}" has no {" or ".join(missing)}, so it gets whatever the policy '
                "computes, however large.",
                f"Set {' and '.join(missing)} to what the hardware can take.",
            )
