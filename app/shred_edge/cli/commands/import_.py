"""`shred-edge import`: turn a model that was trained elsewhere into a run folder."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import shred_edge
from shred_edge.cli.options.common import add_json, show
from shred_edge.cli.options.data import DATA_HELP, DATA_OPTIONS, add_data_options, channels, counts
from shred_edge.report.bundle_tables import error_rows, import_rows
from shred_edge.report.text import table
from shred_edge.report.verdict import run_warning

OPTIONS = (
    *("window", "forecaster", "basis", "outputs", "ranks", "pyshred", "train_share", "max_error"),
    *("epochs", "seed", "config", *DATA_OPTIONS),
)


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("checkpoint", type=Path, metavar="CHECKPOINT", help="a state dict of shred-c, SHRED-ROM or PySHRED")
    add(
        "--data",
        type=Path,
        nargs="+",
        required=True,
        metavar="DATA",
        help=f"what it learnt from: {DATA_HELP}",
    )
    add("--window", type=int, required=True, metavar="N", help="the `lag` or `lags` that it was trained with")
    add("--out", type=Path, required=True, metavar="RUN", help="the folder to write")
    add("--forecaster", type=Path, metavar="FILE", help="shred-c's second state dict (default: train one)")
    add("--basis", type=Path, metavar="FILE.npz", help="its modes and scaling (default: rebuild them)")
    add_data_options(parser)
    add(
        "--outputs",
        type=channels,
        metavar="FIELD,...",
        help="in the network's order (default: from the data)",
    )
    add("--ranks", type=counts, metavar="FIELD=N,...", help="their numbers of modes (default: from the data)")
    add("--pyshred", metavar="VERSION", help="1.0 or 1.1, whose windows differ (default: from the data)")
    add(
        "--train-share",
        type=float,
        metavar="SHARE",
        help="the first part of the data, on which it was trained",
    )
    add("--max-error", type=float, metavar="SHARE", help="of the data's spread, for a control (default 0.7)")
    add("--epochs", type=int, metavar="N", help="passes to train a forecaster (default: 3,000 updates)")
    add("--seed", type=int, metavar="N", help="for that forecaster (default 0)")
    add("--config", type=Path, metavar="FILE.toml", help="settings, as for `train`")
    add_json(parser)


def main(args: Namespace) -> None:
    options = {name: value for name in OPTIONS if (value := getattr(args, name)) is not None}
    result = shred_edge.import_model(args.checkpoint, args.data, args.out, **options)
    imported = result["imported"]
    lines = [
        f"A model of {imported['from']}, whose forecaster was {imported['forecaster']} here.",
        table(import_rows(imported)),
        "Offline, on all the given episodes, including those that it was trained on:",
        table(error_rows(result["errors"])),
        f"Wrote {args.out}, with report.html in it.",
        run_warning(result["plant"], result["rounds"]),
    ]
    show(args, result, "\n".join(lines))
