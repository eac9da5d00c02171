from argparse import ArgumentParser, Namespace
from pathlib import Path

import shred_edge
from shred_edge.cli.options.common import add_json, add_plant, names, show
from shred_edge.cli.options.data import DATA_HELP, DATA_OPTIONS, add_data_options
from shred_edge.report.bundle_tables import error_rows, untested
from shred_edge.report.text import table

SETTINGS = ("window", "epochs", "rounds", "seed", "recipe", "estimates", *DATA_OPTIONS)


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("data", type=Path, nargs="+", metavar="DATA", help=DATA_HELP)
    parser.add_argument("--out", type=Path, required=True, metavar="RUN", help="the folder to write")
    add_data_options(parser)
    parser.add_argument(
        "--estimates", type=names, metavar="FIELD,...", help="to learn beside the control (default: all)"
    )
    parser.add_argument("--window", type=int, metavar="N", help="rows, the current one included (default 25)")
    parser.add_argument("--epochs", type=int, metavar="N", help="passes in all (default: from the data)")
    parser.add_argument("--rounds", type=int, metavar="N", help="to share those passes, at most (default 3)")
    parser.add_argument("--seed", type=int, metavar="N", help="for the split and the weights (default 0)")
    parser.add_argument("--recipe", choices=("default", "paper"), help="paper: the published baseline")
    parser.add_argument("--config", type=Path, metavar="FILE.toml", help="these and further settings")
    add_plant(parser)
    add_json(parser)


def main(args: Namespace) -> None:
    settings = {name: getattr(args, name) for name in SETTINGS}
    result = shred_edge.train(args.data, args.out, config=args.config, plant=args.plant, **settings)
    lines = [f"Offline, on the {result['errors_on']} episodes:", table(error_rows(result["errors"]))]
    lines += [
        f"Wrote {args.out}, with report.html in it.",
        *filter(None, [untested(result["plant"], result)]),
    ]
    show(args, result, "\n".join(lines))
