"""`shred-edge doctor`: check this machine or a board, and say what to fix. Exits with 1 on a problem."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from shred_bridge.config.loader import load_rig
from shred_deploy.desktop.doctor import check_board, check_this_machine
from shred_deploy.shared.results import Finding
from shred_edge.cli.options.board import add_board, board_of
from shred_edge.cli.options.common import show


def configure(parser: ArgumentParser) -> None:
    add_board(parser, optional=True)
    parser.add_argument(
        "--rig",
        type=Path,
        metavar="RIG.toml",
        help="a rig file whose ports and brokers to check (a board uses its own)",
    )


def main(args: Namespace) -> int:
    rigfile = load_rig(args.rig) if args.rig else None
    findings = check_this_machine(rigfile) if args.host is None else check_board(board_of(args), rigfile)
    passed = all(finding["state"] != "problem" for finding in findings)
    show(args, {"passed": passed, "findings": findings}, "\n".join(map(_text, findings)))
    return 0 if passed else 1


def _text(finding: Finding) -> str:
    line = f"{finding['state']:8} {finding['check']:12} {finding['found']}"
    return f"{line}\n{'':22}{finding['mend']}" if finding["mend"] else line
