"""Our code, packed for a board from wherever it is imported: an installed package or a checkout."""

import base64
import hashlib
import io
import zipfile
from collections.abc import Mapping
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from shred_deploy.desktop.bootstrap import OLDEST, too_old

DISTRIBUTION = "shred-edge"
PARTS = ("bridge", "common", "data", "deploy", "edge", "export", "runtime", "sim", "train")
MAIN = f"""\
import sys

if list(sys.version_info[:2]) < {OLDEST}:
    sys.exit({too_old("%d.%d", "run this with it")!r} % sys.version_info[:2])
from shred_deploy.agent.cli import main

sys.exit(main())
"""


def agent_files(wheels: bool) -> dict[str, bytes]:
    """What runs as root. `wheels`: with the library that knows which wheels a Python takes."""
    common = _files("shred_common")
    files = {f"shred_common/{name}": common[f"shred_common/{name}"] for name in ("__init__.py", "errors.py")}
    return {
        "__main__.py": MAIN.encode(),
        **files,
        **_files("shred_deploy"),
        **(_files("packaging") if wheels else {}),
    }


def agent_archive(wheels: bool) -> bytes:
    return _zipped(agent_files(wheels))


def own_wheel() -> tuple[str, bytes]:
    """Its file name and bytes, which are the same for the same code."""
    version = metadata.version(DISTRIBUTION)
    stem = f"shred_edge-{version}"
    files = {name: content for part in PARTS for name, content in _files(f"shred_{part}").items()}
    described = {
        "METADATA": f"Metadata-Version: 2.1\nName: {DISTRIBUTION}\nVersion: {version}\n",
        "WHEEL": "Wheel-Version: 1.0\nGenerator: shred-edge\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "entry_points.txt": metadata.distribution(DISTRIBUTION).read_text("entry_points.txt") or "",
    }
    files |= {f"{stem}.dist-info/{name}": text.encode() for name, text in described.items()}
    rows = [f"{name},sha256={_digest(content)},{len(content)}\n" for name, content in files.items()]
    files[f"{stem}.dist-info/RECORD"] = "".join([*rows, f"{stem}.dist-info/RECORD,,\n"]).encode()
    return f"{stem}-py3-none-any.whl", _zipped(files)


def _files(package: str) -> dict[str, bytes]:
    if not (spec := find_spec(package)) or not spec.origin:
        raise ModuleNotFoundError(name=package)
    folder = Path(spec.origin).parent
    paths = {path.relative_to(folder.parent).as_posix(): path for path in folder.rglob("*") if path.is_file()}
    return {name: paths[name].read_bytes() for name in sorted(paths) if not _is_litter(name)}


def _is_litter(name: str) -> bool:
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
    return base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
