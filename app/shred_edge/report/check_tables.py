"""The checks behind a verdict, as a table for the terminal and for the HTML report."""

from shred_common.number_text import number_text
from shred_edge.closed_loop.results import DIVERGED_MEAN_COST, Assessment, Check
from shred_edge.report.text import Rows


def check_rows(assessment: Assessment | None) -> Rows:
    """List each figure beside the expert's, with its bound. Empty if nothing was checked."""
    if not (assessment and assessment["checks"]):
        return []
    on_twin = assessment["source"] == "twin"
    heading = ("On the twin", "Policy", "Logged controller") if on_twin else ("Check", "Policy", "Expert")
    return [(*heading, "Needed", ""), *map(_row, assessment["checks"])]


def _row(check: Check) -> tuple[str, ...]:
    def text(value: float) -> str:
        return number_text(value, 3) if value < DIVERGED_MEAN_COST else "unbounded"

    bounds = {"at least": check["at_least"], "at most": check["at_most"]}
    needed = ", ".join(f"{words} {text(bound)}" for words, bound in bounds.items() if bound is not None)
    name = check["name"][0].upper() + check["name"][1:]
    return name, text(check["policy"]), text(check["expert"]), needed, "" if check["met"] else "MISSED"
