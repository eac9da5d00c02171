"""The command line of an offline archive, and of the guardian."""

import argparse
import json
import logging
import os
import sys
import zipfile
from typing import Any

from shred_common.errors import ShredError
from shred_deploy.agent import commands, install, lock, probation
from shred_deploy.agent.server import in_charge
from shred_deploy.agent.status import status
from shred_deploy.shared.layout import PROBATION, Store
from shred_deploy.shared.status_text import status_text, uninstall_text


def main() -> int:
    try:
        with in_charge(logging.StreamHandler()) as store:
            if guardian := GUARDIANS.get(" ".join(sys.argv[1:])):
                guardian(store)
            else:
                _obey(store, _parse())
    except ShredError as error:
        print(error, file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        return 130
    return 0


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Install this release of shred-edge, or manage the board.")
    parser.add_argument("verb", nargs="?", choices=VERBS, default="flash", help="flash, unless given")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser.parse_args()


def _obey(store: Store, args: argparse.Namespace) -> None:
    if args.verb != "status" and os.geteuid() != 0:
        raise ShredError("This needs root. Run it with sudo.")
    result = VERBS[args.verb](store)
    text = uninstall_text if args.verb == "uninstall" else status_text
    print(json.dumps(result, indent=2) if args.json else text(result))


def _flash(store: Store) -> dict[str, Any]:
    lock.reserve()
    with zipfile.ZipFile(sys.path[0]) as archive:
        release, probation_s = install.stage(store, archive), float(archive.read(PROBATION))
    return commands.activate(store, release.name, probation_s)


GUARDIANS = {"guard": probation.guard, "settle": probation.settle}
VERBS: dict[str, Any] = {
    "flash": _flash,
    "status": status,
    **{verb: getattr(commands, verb) for verb in ("start", "stop", "resume", "rollback", "uninstall")},
}
