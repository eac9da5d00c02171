"""Refuse, before a board is contacted, a rig file that the service could not work with."""

from shred_bridge.config.model import RigFile
from shred_common.errors import InputError
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.actuators import Actuators
from shred_runtime.control.handover import check_wiring

# After a crash, the `safe` job waits for devices to boot, and must end within the unit's TimeoutStopSec.
MAX_BOOT_S = 15


def check_rig(bundle: Bundle, rigfile: RigFile, shadow: bool = False) -> None:
    """Raise InputError if the rig does not fit the bundle, or could not be made safe after a crash."""
    widths = Actuators(bundle, rigfile).widths  # building them checks the rig file against the bundle
    check_wiring(rigfile, widths, shadow)
    for name in {actuator.link for actuator in rigfile.actuators.values()}:
        if rigfile.links[name].boot_delay_s > MAX_BOOT_S:
            raise InputError(
                f'{rigfile.path}: link "{name}": after a crash, the service cannot wait over '
                f"{MAX_BOOT_S} s to send safe values. Lower boot."
            )
    for name, link in rigfile.links.items():
        if (package := type(link).__module__.partition(".")[0]) != "shred_bridge":
            raise InputError(
                f'{rigfile.path}: link "{name}" is of a type from {package}, which flash cannot send. '
                "Install both packages on the board yourself, and use `shred-edge run`."
            )
