"""Column names: how two spellings are compared, and how a name stays text in a spreadsheet."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable

UNIT_SUFFIX = re.compile(r"(?<=\S)(?:\s{0,9}\(([^()]*)\)|\s{0,9}\[(?!\d+\])([^\[\]]*)\]|\s/\s(\S+))$")
NO_UNIT = ("-", "--", "–", "—", "1")
# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")

# A CSV record begins with its own columns. Beside each sensor's NAME, NAME.used holds what the policy got.
OWN_COLUMNS = ["step", "time", "mode"]
USED = ".used"
# On a rig with an incumbent controller, beside each actuator's NAME: what each controller had for it.
POLICY, INCUMBENT = ".policy", ".incumbent"

EPISODE_COLUMNS = [
    f"{word}{end}" for word in ("episode", "trial", "trajectory", "run") for end in ("", " id")
]


def normalise_name(name: str) -> str:
    """A name in the form for comparing: without its unit, in lower case, with spaces for underscores."""
    name = UNIT_SUFFIX.sub("", unicodedata.normalize("NFKC", name).strip())
    return " ".join(name.replace("_", " ").casefold().split())


def unit_of(name: str) -> str:
    """The unit in a name such as `p (Pa)`, `p [Pa]` or `p / Pa`, or "" if there is none."""
    match = UNIT_SUFFIX.search(unicodedata.normalize("NFKC", name).strip())
    unit = "".join(match.groups("")).strip() if match else ""
    return "" if unit in NO_UNIT else unit


def escape_formula(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    return f"'{name}" if name.startswith(FORMULA_STARTS) else name


def header_line(names: Iterable[str]) -> bytes:
    """The first line of a CSV file with these columns, in UTF-8."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(map(escape_formula, names))
    return line.getvalue().encode()


def unescape_formula(cell: str) -> str:
    """Undo `escape_formula`."""
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS) else cell
