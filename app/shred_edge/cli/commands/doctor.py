import getpass
import time
from argparse import ArgumentParser, Namespace
from pathlib import Path

from shred_bridge.config.loader import load_rig
from shred_bridge.config.model import RigFile
from shred_deploy.desktop.ssh import Board, Connection
from shred_deploy.service.doctor import brokers, interpreter, login
from shred_deploy.shared import health_checks
from shred_deploy.shared.health_checks import Finding
from shred_deploy.shared.rig_secrets import ports_of
from shred_edge.cli.options.board import add_board, board_of
from shred_edge.cli.options.common import show


def configure(parser: ArgumentParser) -> None:
    add_board(parser, optional=True)
    parser.add_argument(
        "--rig", type=Path, metavar="RIG.toml", help="whose ports and brokers to check (a board has its own)"
    )


def main(args: Namespace) -> int:
    rigfile = load_rig(args.rig) if args.rig else None
    findings = _here(rigfile) if args.host is None else _there(board_of(args), rigfile)
    passed = all(finding["state"] != "problem" for finding in findings)
    show(args, {"passed": passed, "findings": findings}, "\n".join(map(_text, findings)))
    return 0 if passed else 1


def _here(rigfile: RigFile | None) -> list[Finding]:
    ports = health_checks.ports(ports_of(rigfile) if rigfile else [], getpass.getuser())
    return [
        *health_checks.machine(Path.cwd()),
        interpreter(),
        *ports,
        *map(login, brokers(rigfile) if rigfile else []),
    ]


def _there(board: Board, rigfile: RigFile | None) -> list[Finding]:
    wiring = rigfile and {"ports": ports_of(rigfile), "brokers": [(b.host, b.port) for b in brokers(rigfile)]}
    with Connection(board) as connection:  # the time is read after the login, which may wait for a password
        return list(connection.ask("doctor", desktop_s=time.time(), wiring=wiring))


def _text(finding: Finding) -> str:
    line = f"{finding['state']:8} {finding['check']:12} {finding['found']}"
    return f"{line}\n{'':22}{finding['mend']}" if finding["mend"] else line
