"""The agent's command line, for when there is no desktop.

A user runs it at the board's console as an offline archive (`flash --archive`), and systemd runs it as the
probation monitor.
"""

import argparse
import json
import logging
import os
import sys
import zipfile
from collections.abc import Callable
from typing import Any

from shred_common.errors import ShredError
from shred_deploy.agent import commands, install, lock, probation
from shred_deploy.agent.server import agent_context
from shred_deploy.agent.status import status
from shred_deploy.shared.layout import PROBATION, Store
from shred_deploy.shared.results import BoardStatus
from shred_deploy.shared.status_text import status_text, uninstall_text


def main() -> int:
    """Run the command in `sys.argv`, and return the exit status."""
    try:
        with agent_context(logging.StreamHandler()) as store:
            if probation_step := PROBATION_STEPS.get(" ".join(sys.argv[1:])):
                probation_step(store)
            else:
                _dispatch(store, _parse())
    except ShredError as error:
        print(error, file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        return 130
    return 0


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Install this release of shred-edge, or manage the board.")
    parser.add_argument("command", nargs="?", choices=COMMANDS, default="flash", help="default: flash")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser.parse_args()


def _dispatch(store: Store, args: argparse.Namespace) -> None:
    if args.command != "status" and os.geteuid() != 0:
        raise ShredError("This needs root. Run it with sudo.")
    result = COMMANDS[args.command](store)
    if args.json:
        print(json.dumps(result, indent=2))
    else:
        print(uninstall_text(result) if args.command == "uninstall" else status_text(result))


def _flash(store: Store) -> BoardStatus:
    """Flash the release in the archive that Python is running."""
    lock.acquire()
    with zipfile.ZipFile(sys.path[0]) as archive:
        release = install.stage(store, archive)
        probation_s = float(archive.read(PROBATION))
    return commands.activate(store, release.name, probation_s)


# Only the probation unit calls these, so they are kept out of --help.
PROBATION_STEPS = {"monitor": probation.monitor, "finalise": probation.finalise}
COMMANDS: dict[str, Callable[[Store], Any]] = {
    "flash": _flash,
    "status": status,
    "start": commands.start,
    "stop": commands.stop,
    "resume": commands.resume,
    "rollback": commands.rollback,
    "uninstall": commands.uninstall,
}
