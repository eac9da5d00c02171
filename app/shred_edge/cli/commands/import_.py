"""`shred-edge import`: turn a model that was trained elsewhere into a run folder."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import shred_edge
from shred_edge.cli.options.common import add_json, show
from shred_edge.cli.options.data import DATA_HELP, DATA_OPTIONS, add_data_options, channels, counts
from shred_edge.report.bundle_tables import ERRORS_ON, errors_text, import_rows
from shred_edge.report.text import table
from shred_edge.report.training_tables import training_text
from shred_edge.report.verdict import run_verdict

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
        help=f"what the model was trained on: {DATA_HELP}",
    )
    add(
        "--window",
        type=int,
        required=True,
        metavar="N",
        help="the `lag` or `lags` that the model was trained with",
    )
    add("--out", type=Path, required=True, metavar="RUN", help="the run folder to write")
    add(
        "--forecaster",
        type=Path,
        metavar="FILE",
        help="the state dict of shred-c's forecaster (default: train a new forecaster)",
    )
    add(
        "--basis",
        type=Path,
        metavar="FILE.npz",
        help="the model's POD modes and scaling (default: rebuild them from the data)",
    )
    add_data_options(parser)
    add(
        "--outputs",
        type=channels,
        metavar="FIELD,...",
        help="the fields that the network gives, in its order (default: inferred from the data)",
    )
    add(
        "--ranks",
        type=counts,
        metavar="FIELD=N,...",
        help="each field's number of POD modes (default: inferred from the data)",
    )
    add(
        "--pyshred",
        metavar="VERSION",
        help="the PySHRED version that trained the model, 1.0 or 1.1 (default: whichever fits the data "
        "better)",
    )
    add(
        "--train-share",
        type=float,
        metavar="SHARE",
        help="the share of the data, from its start, that the model was trained on (default: 0.8 for "
        "PySHRED, otherwise unknown)",
    )
    add(
        "--max-error",
        type=float,
        metavar="SHARE",
        help="the largest error to accept in a control, as a share of its standard deviation (default: 0.7)",
    )
    add(
        "--epochs",
        type=int,
        metavar="N",
        help="passes over the data to train a new forecaster (default: as many as make 3,000 updates)",
    )
    add("--seed", type=int, metavar="N", help="the random seed for training a new forecaster (default: 0)")
    add("--config", type=Path, metavar="FILE.toml", help="a file of settings, as for `train`")
    add_json(parser)


def main(args: Namespace) -> None:
    options = {name: value for name in OPTIONS if (value := getattr(args, name)) is not None}
    result = shred_edge.import_model(args.checkpoint, args.data, args.out, **options)
    imported = result["imported"]
    forecaster = "imported with it"
    if imported["forecaster"] == "trained":
        forecaster = f"trained here for {training_text(result['rounds'], result['settings'])}"
    lines = [
        f"A model of {imported['from']}, whose forecaster was {forecaster}.",
        table(import_rows(imported)),
        f"Offline, on {ERRORS_ON['given']}:",
        errors_text(result["errors"]),
        f"Wrote {args.out}, with report.html in it.",
        "",
        run_verdict(result["plant"], result["rounds"]).text,
    ]
    show(args, result, "\n".join(lines))
