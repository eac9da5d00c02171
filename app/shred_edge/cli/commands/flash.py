"""`shred-edge flash`: install a bundle on a board as a service, or write an archive that does so."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from shred_bridge.config.loader import load_rig
from shred_deploy.desktop.targets import SYSTEMS
from shred_deploy.shared.status_text import status_text
from shred_edge.api.paths import refuse_to_overwrite
from shred_edge.cli.options.board import add_board, board_of
from shred_edge.cli.options.common import add_bundle, add_engine, add_shadow, at_least, seconds, show
from shred_edge.closed_loop.verdict.gate import check_releasable
from shred_runtime.bundle.archive import Bundle


def configure(parser: ArgumentParser) -> None:
    add_bundle(parser)
    add_board(parser)
    parser.add_argument(
        "--rig",
        type=Path,
        required=True,
        metavar="RIG.toml",
        help="the rig file, which says how the board is wired",
    )
    add_shadow(parser)
    parser.add_argument(
        "--force", action="store_true", help="flash the bundle even if it failed its closed-loop gate"
    )
    parser.add_argument(
        "--probation",
        type=seconds,
        default=5.0,
        metavar="SECONDS",
        help="how long the new release must run steadily before it is kept (default: 5)",
    )
    parser.add_argument(
        "--record-limit",
        type=at_least(0),
        default=512,
        metavar="MB",
        help="the space for records on the board, beyond which the oldest are deleted. 0 keeps no records "
        "(default: %(default)s)",
    )
    parser.add_argument(
        "--record-daily",
        type=at_least(1),
        default=64,
        metavar="MB",
        help="the most to write to the board's records in a day, which spares its memory card. Past half of "
        "it, only the ticks before a change to or from safe mode, or a stop, are kept (default: %(default)s)",
    )
    add_engine(parser)
    parser.add_argument("--rebuild", action="store_true", help="fetch new wheels, and make a new environment")
    parser.add_argument(
        "--archive",
        type=Path,
        metavar="FILE.pyz",
        help=f"only write the release, to carry over. HOST may then be one of {', '.join(SYSTEMS)}",
    )


def main(args: Namespace) -> None:
    from shred_deploy.desktop.flash import flash, target_of, write_offline_archive
    from shred_deploy.desktop.preflight import check_rig
    from shred_deploy.desktop.release_archive import ReleaseArchive, ReleaseOptions

    board, bundle, rigfile = board_of(args), Bundle.load(args.bundle), load_rig(args.rig)
    check_releasable(bundle, args.force)
    check_rig(bundle, rigfile, args.shadow)
    options = ReleaseOptions(
        args.precision,
        args.engine,
        args.record_limit << 20,
        args.record_daily << 20,
        rebuild=args.rebuild,
        shadow=args.shadow,
    )
    release = ReleaseArchive(args.bundle, rigfile, options)
    if not args.archive:
        status = flash(release, board, args.probation)
        return show(args, status, status_text(status))
    refuse_to_overwrite(args.archive, args.bundle, args.rig)
    write_offline_archive(release, target_of(board), args.archive, args.probation)
    result = {"archive": str(args.archive), "bytes": args.archive.stat().st_size}
    return show(args, result, f"Wrote {args.archive}. On the board, run: sudo python3 {args.archive.name}")
