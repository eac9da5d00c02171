"""Install the example link package into a folder, as pip would, but with no build tools."""

import shutil
from pathlib import Path

from shred_bridge.links.registry import ENTRY_POINT_GROUP
from shred_common.text_files import read_toml

PACKAGE = Path(__file__).parents[2] / "examples/osc-link"


def install_example_link(site, name=None, entry_points=None):
    """Return `site`, with the package in it. Its name and entry points are its own unless they are given."""
    project = read_toml(PACKAGE / "pyproject.toml")["project"]
    name, entry_points = name or project["name"], entry_points or project["entry-points"][ENTRY_POINT_GROUP]
    (metadata := site / f"{name.replace('-', '_')}-1.0.dist-info").mkdir(parents=True)
    (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    lines = [f"[{ENTRY_POINT_GROUP}]", *(f"{key} = {target}" for key, target in entry_points.items())]
    (metadata / "entry_points.txt").write_text("\n".join(lines))
    shutil.copy(PACKAGE / "shred_edge_osc.py", site)
    return site
