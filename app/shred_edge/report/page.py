"""The self-contained HTML page that every report is written as."""

import base64
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, StrictUndefined
from matplotlib import rc_context
from matplotlib.figure import Figure

from shred_common.atomic import new_file
from shred_edge.report import axes
from shred_edge.report.text import Rows
from shred_edge.report.verdict import Verdict


@dataclass(frozen=True)
class Section:
    """A heading and a paragraph, then a table, figures or both. With no title, it continues the last."""

    title: str
    text: str
    rows: Rows = ()
    figures: Sequence[Figure] = ()


def write_page(
    path: Path, name: str, verdict: Verdict | None, overview: Rows, sections: Iterable[Section]
) -> None:
    """Write the page. Pass `sections` as a generator, so that its figures are drawn in the page's style."""
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters["png"] = _png_data_url
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    with rc_context(axes.STYLE):
        page = template.render(name=name, verdict=verdict, overview=overview, sections=sections)
    with new_file(path) as scratch:
        scratch.write_text(page, encoding="utf-8")


def _png_data_url(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
