"""Run `doctor`'s checks, on this machine or on a board."""

import getpass
import time
from pathlib import Path

from shred_bridge.config.model import RigFile
from shred_deploy.desktop.ssh import Board, Connection
from shred_deploy.shared import health_checks, link_checks, port_checks, runtime_checks
from shred_deploy.shared.health_checks import RigEndpoints
from shred_deploy.shared.results import Finding
from shred_deploy.shared.rig_secrets import ports_of


def check_this_machine(rigfile: RigFile | None) -> list[Finding]:
    """Check that this machine is fit to run a controller, with the rig's links if given."""
    ports = ports_of(rigfile) if rigfile else []
    return [
        *health_checks.machine(Path.cwd()),
        runtime_checks.interpreter(),
        *port_checks.ports(ports, getpass.getuser()),
        *(link_checks.links(rigfile) if rigfile else []),
        *(runtime_checks.brokers(rigfile) + runtime_checks.limits(rigfile) if rigfile else []),
    ]


def check_board(board: Board, rigfile: RigFile | None) -> list[Finding]:
    """Check a board and its service, with the given rig's ports and brokers, or else its own."""
    endpoints = _endpoints(rigfile) if rigfile else None
    with Connection(board) as connection:  # the time is read after the login, which may wait for a password
        findings: list[Finding] = connection.request("doctor", desktop_s=time.time(), endpoints=endpoints)
    return findings + (runtime_checks.limits(rigfile) if rigfile else [])


def _endpoints(rigfile: RigFile) -> RigEndpoints:
    brokers = [(broker.host, broker.port) for broker in runtime_checks.brokers_of(rigfile)]
    network = [endpoint for link in rigfile.links.values() for endpoint in link.endpoints]
    return {"ports": ports_of(rigfile), "brokers": brokers, "network": network}
