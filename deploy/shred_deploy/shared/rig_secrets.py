"""A rig file on its way to a board, with the passwords and certificates that it refers to.

The rig file travels as it was written. What it refers to lies beside it, named after the link's place in it.
"""

from dataclasses import replace
from pathlib import Path

from shred_bridge.config.loader import load_rig
from shred_bridge.config.model import RigFile
from shred_common.errors import InputError
from shred_deploy.shared.layout import RIG


def gather(rigfile: RigFile) -> dict[str, bytes]:
    """On the desktop: the contents of a release's private folder."""
    files = {RIG: rigfile.path.read_bytes()}
    for index, link in enumerate(rigfile.links.values()):
        try:
            files |= {f"{index}.{key}": content for key, content in link.read_secrets().items()}
        except InputError as error:
            raise InputError(f'{rigfile.path}: link "{link.name}": {error}') from None
    return files


def load(folder: Path) -> RigFile:
    """On the board: the rig file, referring to what came with it."""
    rigfile = load_rig(folder / RIG)
    links = {
        name: link.with_secrets({path.suffix[1:]: path for path in folder.glob(f"{index}.*")})
        for index, (name, link) in enumerate(rigfile.links.items())
    }
    if (telemetry := rigfile.telemetry) and telemetry.broker in rigfile.links.values():
        telemetry = replace(telemetry, broker=links[telemetry.broker.name].broker or telemetry.broker)
    return replace(rigfile, links=links, telemetry=telemetry)


def ports_of(rigfile: RigFile) -> list[str]:
    return [port for link in rigfile.links.values() for port in link.serial_ports]
