"""`shred-edge train`: learn a policy and a forecaster from demonstrations."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import shred_edge
from shred_edge.cli.options.common import add_json, add_plant, names, show
from shred_edge.cli.options.data import (
    DATA_HELP,
    DATA_OPTIONS,
    EXPERT_OPTIONS,
    add_data_options,
    add_expert_options,
)
from shred_edge.cli.options.gap import GAP_OPTIONS, add_gap_options
from shred_edge.report.bundle_tables import ERRORS_ON, errors_text
from shred_edge.report.training_tables import training_text
from shred_edge.report.verdict import run_verdict

SETTINGS = ("encoder", "max_weights", "window", "epochs", "rounds", "seed", "recipe", "estimates")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("data", type=Path, nargs="+", metavar="DATA", help=DATA_HELP)
    parser.add_argument("--out", type=Path, required=True, metavar="RUN", help="the run folder to write")
    parser.add_argument(
        "--from",
        dest="from_run",
        type=Path,
        metavar="RUN",
        help="a run to go on from: train with its settings, on its demonstrations together with DATA",
    )
    add_data_options(parser)
    add_expert_options(parser)
    parser.add_argument(
        "--estimates",
        type=names,
        metavar="FIELD,...",
        help="further arrays in the data, such as the state, to estimate beside the controls (default: all)",
    )
    parser.add_argument(
        "--encoder",
        choices=("auto", "window", "stateful"),
        help="how the policy remembers: by a window of readings, or by a state that it carries along, which "
        "can integrate (default: auto, which chooses on validation data; but window if --window is given)",
    )
    parser.add_argument(
        "--max-weights",
        type=int,
        metavar="N",
        help="the most weights that the policy may have, without its POD bases (default: no limit)",
    )
    parser.add_argument(
        "--window",
        type=int,
        metavar="N",
        help="how many steps of readings a windowed policy sees, including the current one (default: 25)",
    )
    parser.add_argument(
        "--epochs",
        type=int,
        metavar="N",
        help="passes over the training data, in all rounds together (default: chosen from the data's size)",
    )
    parser.add_argument(
        "--rounds",
        type=int,
        metavar="N",
        help="the most rounds of training. Later rounds also learn from lost readings and, with a plant, "
        "from the policy's own mistakes (default: 3)",
    )
    parser.add_argument(
        "--seed",
        type=int,
        metavar="N",
        help="the random seed for the data split and the weights (default: 0)",
    )
    parser.add_argument(
        "--recipe",
        choices=("default", "paper"),
        help="the training method: this project's, or the SHRED control paper's as a baseline "
        "(default: this project's)",
    )
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE.toml",
        help="a file of these and further training settings. Options given here override it",
    )
    add_plant(parser)
    add_gap_options(parser)
    add_json(parser)


def main(args: Namespace) -> None:
    settings = {
        name: getattr(args, name)
        for name in (*SETTINGS, *DATA_OPTIONS, *EXPERT_OPTIONS, *GAP_OPTIONS, "from_run")
    }
    result = shred_edge.train(
        args.data, args.out, config=args.config, plant=args.plant, expert=args.expert, **settings
    )
    lines = [
        f"Encoder: {result['encoder']['name']}, because {result['encoder']['reason']}.",
        f"Training: {training_text(result['rounds'], result['settings'])}.",
        f"Offline, on {ERRORS_ON[result['errors_on']]}:",
        errors_text(result["errors"]),
        f"Wrote {args.out}, with report.html in it.",
        "",
        run_verdict(result["plant"], result["rounds"]).text,
    ]
    show(args, result, "\n".join(lines))
