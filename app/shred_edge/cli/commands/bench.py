"""`shred-edge bench`: time a bundle's step on this machine, and say whether it fits the period."""

from argparse import ArgumentParser, Namespace

from shred_common.number_text import percent_text
from shred_edge.cli.options.common import add_bundle, add_engine, add_json, seconds, show
from shred_edge.report.text import table
from shred_runtime.benchmark import BenchResult, Times, benchmark_bundle
from shred_runtime.bundle.archive import Bundle


def configure(parser: ArgumentParser) -> None:
    add_bundle(parser)
    parser.add_argument(
        "--seconds",
        type=seconds,
        default=10.0,
        metavar="S",
        help="how long to spend timing, in all (default: 10)",
    )
    add_engine(parser)
    add_json(parser)


def main(args: Namespace) -> int:
    result = benchmark_bundle(Bundle.load(args.bundle), args.precision, args.engine, args.seconds)
    show(args, result, _text(result))
    return 0 if result["fits"] else 1


def _text(result: BenchResult) -> str:
    chosen, at_period = f"{result['precision']} on {result['engine']}", result["at_period"]
    rows: list[tuple[str, ...]] = [
        (f"Microseconds, on {result['machine']}", "Median", "99%", "Worst", "Calls")
    ]
    for variant in result["variants"]:
        name = f"{variant['precision']} on {variant['engine']}"
        rows += [_row(f"act: {name}", variant["act"]), _row(f"step: {name}", variant["step"])]
    rows += [
        _row(f"act after a sleep: {chosen}", at_period["act"]),
        _row(f"step after a sleep: {chosen}", at_period["step"]),
        _row("an empty loop wakes late by", result["waking"]),
    ]
    legend = "act: from a reading to its command. step: that and the forecast. Neither includes a link."
    share = at_period["step"]["p99"] / result["period_s"]
    verdict = f"`run` would take {chosen}. "
    verdict += (
        f"The 99th percentile of a step is {percent_text(share, 1)} of the period of {result['period_s']:g} s"
    )
    fix = ", so it does NOT fit. Train with a longer period, a shorter window or a smaller network."
    return "\n\n".join([table(rows), legend, verdict + ("." if result["fits"] else fix)])


def _row(title: str, times: Times) -> tuple[str, ...]:
    microseconds = [f"{1e6 * time_s:,.1f}" for time_s in (times["median"], times["p99"], times["worst"])]
    return title, *microseconds, f"{times['samples']:,}"
