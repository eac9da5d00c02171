"""The entry point of `shred-edge`: parse the command line, run the command, and report its errors."""

import argparse
import contextlib
import io
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from keyword import iskeyword

from shred_common.errors import ShredError
from shred_edge.cli.system_errors import explained_system_errors
from shred_edge.extras import desktop_extra

# Each command, with its line of help. Its code is the module of that name in `commands`.
COMMANDS = {
    "demo": "Generate, train, export and test a policy for a simulated flow or heater",
    "generate": "Write demonstrations from a plant's expert",
    "preview": "Show how logs will be read, before training on them",
    "train": "Learn a policy and a forecaster from demonstrations",
    "identify": "Fit a twin of a rig to its logs, to test and improve policies on",
    "improve": "Tune a run through a twin, to do better than the logged controller",
    "import": "Turn a model trained elsewhere into a run",
    "export": "Turn a run into a verified bundle",
    "inspect": "Show what a bundle holds, and how it scored",
    "evaluate": "Measure a bundle's error on demonstrations",
    "compare": "Put bundles side by side on the same scenarios or logs",
    "replay": "Work out the commands for logged readings",
    "run": "Control a rig",
    "sniff": "Show what a device or a broker carries, as a rig file",
    "record": "Log a rig under another controller, as CSV to train on",
    "hil": "Close the loop with the simulator, over real links",
    "bench": "Time a bundle on this machine",
    "monitor": "Watch a live rig or a record in a browser",
    "codegen": "Write a bundle as C, for a microcontroller",
    "flash": "Put a bundle on a board, as a service",
    "status": "Show what a board, or a run on this machine, is doing",
    "handover": "Let the policy drive, in place of the rig's present controller",
    "handback": "Let that controller drive again, with the policy in shadow",
    "logs": "Show a board's log",
    "start": "Start a board's controller",
    "stop": "Stop a board's controller, with its actuators left safe",
    "resume": "Let the policy drive again, after a trip or a fault",
    "rollback": "Go back to a board's previous release",
    "fetch": "Copy a board's records here",
    "uninstall": "Remove the controller from a board",
    "doctor": "Check this machine or a board, and say what to fix",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status: 0 for success, 1 for failure and 2 for wrong input."""
    if argv is None and sys.argv[1:2] in (["run"], ["bench"]):
        # This must precede NumPy's import. BLAS threads would cost a board time and memory, and would
        # busy-wait after each matrix product.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if argv is None:
        _set_encodings()
    args = _parse(sys.argv[1:] if argv is None else argv)
    _log_to_stderr()
    try:
        with desktop_extra(f"shred-edge {args.verb}"), explained_system_errors():
            return int(args.main(args) or 0)
    except ShredError as error:
        print(error, file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as after `| head`. Redirecting keeps Python's last flush from failing too
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def build_parser(chosen: str | None) -> argparse.ArgumentParser:
    """Build a parser that lists every command, but knows the options of the `chosen` one only.

    Adding a command's options means importing it, and a board pays for every import at start-up.
    """
    parser = argparse.ArgumentParser(
        prog="shred-edge", description="Learned feedback control from sparse sensors.", allow_abbrev=False
    )
    parser.add_argument("--version", action="store_true", help="show the version")
    subparsers = parser.add_subparsers(dest="verb", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = subparsers.add_parser(name, help=summary, description=f"{summary}.", allow_abbrev=False)
        if name == chosen:
            module_name = f"{name}_" if iskeyword(name) else name
            module = import_module(f"shred_edge.cli.commands.{module_name}")
            module.configure(command)
            command.set_defaults(main=module.main)
    return parser


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = build_parser(argv[0] if argv else None)
    args = parser.parse_args(argv)
    if args.version:
        print(f"shred-edge {import_module('importlib.metadata').version('shred-edge')}")
        parser.exit()
    if not args.verb:
        parser.exit(2, parser.format_help())
    return args


def _set_encodings() -> None:
    """Write UTF-8 to files and pipes whatever the locale, and escape what a terminal cannot show."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")


class _StderrHandler(logging.Handler):
    """Logs to whatever sys.stderr is at the time, because a progress bar replaces it while it shows."""

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):  # a log on a full disk is no reason to stop controlling
            print(self.format(record), file=sys.stderr, flush=True)


def _log_to_stderr() -> None:
    for part in ("bridge", "common", "data", "deploy", "edge", "export", "runtime", "sim", "train"):
        logger = logging.getLogger(f"shred_{part}")
        logger.handlers[:] = [_StderrHandler()]
        logger.setLevel(logging.INFO)
