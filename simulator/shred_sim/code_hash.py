"""A digest of a plant's code, by which episodes and solves that were kept are known to be out of date."""

import ast
import hashlib
from collections.abc import Iterator
from pathlib import Path


def code_digest(path: Path, text: bytes, root: Path, package: str = "") -> str:
    """Of a file, and of those under `root` that it imports, however indirectly. package: only of that."""
    found = {path: text}
    for source in (queue := [path]):
        for module in _imports(source, found[source], root, package):
            for file in (module.with_suffix(".py"), module / "__init__.py"):
                if file not in found and file.is_file():
                    found[file] = file.read_bytes()
                    queue.append(file)
    return hashlib.sha256(b"".join(found.values())).hexdigest()[:16]


def _imports(path: Path, text: bytes, root: Path, package: str) -> Iterator[Path]:
    """Where each module that it names would lie."""
    try:
        nodes = list(ast.walk(ast.parse(text)))
    except (SyntaxError, ValueError):  # then it cannot have been imported either
        return
    for node in nodes:
        if isinstance(node, ast.Import):
            folder, names = root, [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            folder, lead = path.parents[node.level - 1] if node.level else root, node.module or ""
            names = [lead, *(f"{lead}.{alias.name}".lstrip(".") for alias in node.names)]
        else:
            continue
        yield from (folder.joinpath(*name.split(".")) for name in names if name and name.startswith(package))
