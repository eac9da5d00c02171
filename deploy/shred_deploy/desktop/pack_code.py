"""Pack our own code for a board: as the agent, and as a wheel for a release's environment.

The files are taken from wherever they are imported, so a checkout works as well as an installed package.
"""

import base64
import hashlib
import io
import zipfile
from collections.abc import Mapping
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from shred_deploy.desktop.bootstrap import MIN_PYTHON, too_old

DISTRIBUTION = "shred-edge"
PACKAGES = (
    "shred_bridge",
    "shred_common",
    "shred_data",
    "shred_deploy",
    "shred_edge",
    "shred_export",
    "shred_runtime",
    "shred_sim",
    "shred_train",
    "shred_twin",
)
# The agent's __main__.py. Like `bootstrap`, it must run on Python 3.6.
MAIN = f"""\
import sys

if list(sys.version_info[:2]) < {MIN_PYTHON}:
    sys.exit({too_old("%d.%d", "run this with it")!r} % sys.version_info[:2])
from shred_deploy.agent.cli import main

sys.exit(main())
"""


def agent_files(with_packaging: bool) -> dict[str, bytes]:
    """The agent's files, by name. A flash also needs `packaging`, to tell which wheels the board takes."""
    common = _files("shred_common")
    needed = [
        f"shred_common/{module}.py"
        for module in ("__init__", "errors", "operator_requests", "run_text", "usb_adapters")
    ]
    files = {name: common[name] for name in needed}
    return {
        "__main__.py": MAIN.encode(),
        **files,
        **_files("shred_deploy"),
        **(_files("packaging") if with_packaging else {}),
    }


def agent_archive(with_packaging: bool) -> bytes:
    """The agent as a zip archive, from which Python can import it."""
    return _zipped(agent_files(with_packaging))


def own_wheel() -> tuple[str, bytes]:
    """Build a wheel of shred-edge, and return its file name and contents.

    The same code always gives the same bytes, which is how a board knows that it can reuse an environment.
    """
    version = metadata.version(DISTRIBUTION)
    stem = f"shred_edge-{version}"
    files = {name: content for package in PACKAGES for name, content in _files(package).items()}
    dist_info = {
        "METADATA": f"Metadata-Version: 2.1\nName: {DISTRIBUTION}\nVersion: {version}\n",
        "WHEEL": "Wheel-Version: 1.0\nGenerator: shred-edge\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "entry_points.txt": metadata.distribution(DISTRIBUTION).read_text("entry_points.txt") or "",
    }
    files |= {f"{stem}.dist-info/{name}": text.encode() for name, text in dist_info.items()}
    rows = [f"{name},sha256={_digest(content)},{len(content)}\n" for name, content in files.items()]
    files[f"{stem}.dist-info/RECORD"] = "".join([*rows, f"{stem}.dist-info/RECORD,,\n"]).encode()
    return f"{stem}-py3-none-any.whl", _zipped(files)


def _files(package: str) -> dict[str, bytes]:
    """A package's files, by their paths from the folder that contains it."""
    if not (spec := find_spec(package)) or not spec.origin:
        raise ModuleNotFoundError(name=package)
    folder = Path(spec.origin).parent
    paths = {path.relative_to(folder.parent).as_posix(): path for path in folder.rglob("*") if path.is_file()}
    return {name: paths[name].read_bytes() for name in sorted(paths) if not _is_cache_or_hidden(name)}


def _is_cache_or_hidden(name: str) -> bool:
    return "/__pycache__/" in name or "/." in name


def _zipped(files: Mapping[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            member = zipfile.ZipInfo(name)  # undated, and the same on every desktop
            member.create_system, member.external_attr = 3, 0o100644 << 16
            archive.writestr(member, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def _digest(content: bytes) -> str:
    """A file's hash, as a wheel's RECORD writes it."""
    return base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
