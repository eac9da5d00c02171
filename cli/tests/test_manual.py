"""What the manual shows must run."""

import re
import runpy
from pathlib import Path

import pytest

from testkit.logs import episode, write_csv, write_logs

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_python_page_runs_as_written(tmp_path, monkeypatch):
    write_logs(tmp_path / "logs")
    write_csv(tmp_path / "unseen.csv", episode(99))
    code = re.search(
        r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(encoding="utf-8"), re.DOTALL
    )[1]
    monkeypatch.chdir(tmp_path)

    exec(code, names := {})

    assert names["command"].shape == (1,)


def test_an_unstable_plant_is_held_with_no_tuning(tmp_path):
    """Only the length of training is cut, for time's sake."""
    costs = runpy.run_path(str(ROOT / "examples/cartpole.py"))["main"](tmp_path, epochs=8)

    assert costs["none"] > 100 * costs["expert"]
    assert costs["policy"] < 1.5 * costs["expert"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
