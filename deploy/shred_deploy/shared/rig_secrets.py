"""A rig file on its way to a board, with the passwords and certificates that it refers to.

The rig file travels as it was written. What it refers to lies beside it, named after the link's place in it.
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from shred_bridge.config.links import TLS_KEYS
from shred_bridge.config.loader import load_rig
from shred_bridge.config.model import BrokerSettings, RigFile, SerialSettings
from shred_common.errors import InputError
from shred_deploy.shared.layout import RIG

FILE_KEYS = ["password_file", *TLS_KEYS]


def gather(rigfile: RigFile) -> dict[str, bytes]:
    """On the desktop: the contents of a release's private folder."""
    from shred_bridge.links.mqtt.connect import Broker

    files = {RIG: rigfile.path.read_bytes()}
    for index, link in enumerate(rigfile.links.values()):
        if not isinstance(link, BrokerSettings):
            continue
        try:
            Broker(link)  # it reads each of them, and connects to nothing
            files |= {
                f"{index}.{key}": path.read_bytes() for key in FILE_KEYS if (path := getattr(link, key))
            }
            files |= {f"{index}.password_file": _one_line(link.password_env)} if link.password_env else {}
        except InputError as error:
            raise InputError(f'{rigfile.path}: link "{link.name}": {error}') from None
    return files


def load(folder: Path) -> RigFile:
    """On the board: the rig file, referring to what came with it."""
    rigfile = load_rig(folder / RIG)
    links = dict(rigfile.links)
    for index, (name, link) in enumerate(rigfile.links.items()):
        if isinstance(link, BrokerSettings):
            moved: dict[str, Any] = {path.suffix[1:]: path for path in folder.glob(f"{index}.*")}
            links[name] = replace(link, password_env=None, **moved)
    if (telemetry := rigfile.telemetry) and telemetry.broker in rigfile.links.values():
        broker = links[telemetry.broker.name]
        assert isinstance(broker, BrokerSettings)
        telemetry = replace(telemetry, broker=broker)
    return replace(rigfile, links=links, telemetry=telemetry)


def ports_of(rigfile: RigFile) -> list[str]:
    return [link.port for link in rigfile.links.values() if isinstance(link, SerialSettings)]


def _one_line(variable: str) -> bytes:
    if len((password := os.environ[variable]).splitlines()) != 1:
        raise InputError("the password that password_env names has a line break. Remove it.")
    return os.fsencode(password)
