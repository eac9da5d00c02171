"""Carry a rig file to a board, with the passwords and certificates that it refers to.

The rig file is copied unchanged into a release's private folder. Each secret is stored beside it as `N.KEY`,
such as `0.ca_file`, where N counts the rig's links from 0.
"""

from dataclasses import replace
from pathlib import Path

from shred_bridge.config.loader import load_rig
from shred_bridge.config.model import RigFile
from shred_common.errors import InputError
from shred_deploy.shared.layout import RIG


def gather(rigfile: RigFile) -> dict[str, bytes]:
    """On the desktop, read the files for a release's private folder. Raises InputError if one is unusable."""
    files = {RIG: rigfile.path.read_bytes()}
    for index, link in enumerate(rigfile.links.values()):
        try:
            files |= {f"{index}.{key}": content for key, content in link.read_secrets().items()}
        except InputError as error:
            raise InputError(f'{rigfile.path}: link "{link.name}": {error}') from None
    return files


def load(folder: Path) -> RigFile:
    """On the board, load the rig file from a private folder, with its secrets taken from there too."""
    rigfile = load_rig(folder / RIG)
    links = {
        name: link.with_secrets({path.suffix[1:]: path for path in folder.glob(f"{index}.*")})
        for index, (name, link) in enumerate(rigfile.links.items())
    }
    if (telemetry := rigfile.telemetry) and telemetry.broker in rigfile.links.values():
        telemetry = replace(telemetry, broker=links[telemetry.broker.name].broker or telemetry.broker)
    if requests := rigfile.requests:
        requests = replace(requests, broker=links[requests.broker.name].broker or requests.broker)
    return replace(rigfile, links=links, telemetry=telemetry, requests=requests)


def ports_of(rigfile: RigFile) -> list[str]:
    """The serial ports that a rig file names."""
    return [port for link in rigfile.links.values() for port in link.serial_ports]
