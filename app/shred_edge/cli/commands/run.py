"""`shred-edge run`: control a rig with a bundle, until Ctrl-C."""

import contextlib
import os
import threading
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path

from shred_bridge.config.loader import load_rig
from shred_common.run_text import sharing_lines
from shred_edge.api.paths import refuse_to_overwrite
from shred_edge.cli.options.common import (
    add_bundle,
    add_engine,
    add_json,
    add_shadow,
    at_least,
    show,
)
from shred_runtime.bundle.archive import Bundle
from shred_runtime.control.handover import supervise
from shred_runtime.inference.engine_selection import load_verified_runner
from shred_runtime.records.recorder import LIMIT_BYTES
from shred_runtime.results import format_counts
from shred_runtime.session import Session


def configure(parser: ArgumentParser) -> None:
    add_bundle(parser)
    parser.add_argument(
        "--rig",
        type=Path,
        required=True,
        metavar="RIG.toml",
        help="the rig file, which says how the rig is wired",
    )
    add_shadow(parser)
    parser.add_argument(
        "--record",
        type=Path,
        metavar="FILE",
        help="record every tick in this file: MCAP, or CSV if its name ends in .csv",
    )
    parser.add_argument(
        "--record-limit",
        type=at_least(1),
        default=LIMIT_BYTES >> 20,
        metavar="MB",
        help="the record's largest size, beyond which the oldest ticks are deleted (default: %(default)s)",
    )
    parser.add_argument(
        "--lockstep", action="store_true", help="tick once for each reading, not by the clock"
    )
    parser.add_argument(
        "--no-busy-wait",
        action="store_true",
        help="always sleep between readings, which spares the processor and answers later at 50 Hz or more",
    )
    parser.add_argument(
        "--until-eof",
        action="store_true",
        help="also stop when standard input closes, which is how a program can stop this one on Windows",
    )
    add_engine(parser)
    add_json(parser)


def main(args: Namespace) -> None:
    bundle, rigfile = Bundle.load(args.bundle), load_rig(args.rig)
    if args.record:
        refuse_to_overwrite(args.record, args.bundle, args.rig)
    runner = load_verified_runner(bundle, args.precision, args.engine, may_compile=True)
    supervisor = supervise(runner, rigfile, args.shadow)
    session = Session(supervisor, args.record, args.record_limit << 20, args.lockstep)
    if args.until_eof:
        _on_end_of_input(session.loop.stop)
    session.run(busy_wait=not args.no_busy_wait)

    summary = session.summary()
    text = f"Stopped after {summary['ticks']} ticks ({format_counts(summary)}), "
    text += f"with {summary['skipped']} skipped."
    text += f" The record lacks {summary['unrecorded']} of them." if summary["unrecorded"] else ""
    show(args, summary, "\n".join([text, *sharing_lines(summary)]))
    session.require_safe()


def _on_end_of_input(stop: Callable[[], None]) -> None:
    """Call `stop` once standard input closes, which it also does if the program that holds it dies."""

    def wait() -> None:
        with contextlib.suppress(OSError):
            while os.read(watched, 4096):
                pass
        stop()

    # On Windows, a read that is pending on descriptor 0 blocks the loading of some libraries.
    watched = os.dup(0)
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    threading.Thread(target=wait, name="standard input", daemon=True).start()
