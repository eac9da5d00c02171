"""Column names: how two spellings are compared, and how a name stays text in a spreadsheet."""

import re
import unicodedata

UNIT = re.compile(r"(?<=\S)(?:\s{0,9}\(([^()]*)\)|\s{0,9}\[(?!\d+\])([^\[\]]*)\]|\s/\s(\S+))$")
NO_UNIT = ("-", "--", "–", "—", "1")
# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
FORMULA = ("=", "+", "-", "@", "\t", "\r", "'")


def normalise_name(name: str) -> str:
    """Without its unit, its letter case, and the difference between a space and an underscore."""
    name = UNIT.sub("", unicodedata.normalize("NFKC", name).strip())
    return " ".join(name.replace("_", " ").casefold().split())


def unit_of(name: str) -> str:
    """Of `p (Pa)`, `p [Pa]` or `p / Pa`."""
    match = UNIT.search(unicodedata.normalize("NFKC", name).strip())
    unit = "".join(match.groups("")).strip() if match else ""
    return "" if unit in NO_UNIT else unit


def escape_formula(name: str) -> str:
    """A name as a CSV cell that stays text in a spreadsheet."""
    return f"'{name}" if name.startswith(FORMULA) else name


def unescape_formula(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA) else cell
