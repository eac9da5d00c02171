"""Folders for what is made once and shared by many tests."""

import atexit
import hashlib
import shutil
import tempfile
from pathlib import Path

from filelock import FileLock

ROOT = Path(__file__).parents[1]
CACHE = ROOT / ".test-cache"


def lasting_folder():
    """Make a temporary folder that lasts until this process exits."""
    folder = Path(tempfile.mkdtemp(prefix="shred-test-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def kept_folder(name, fill):
    """Return a cached folder, first calling `fill(folder)` if it is missing or the source has changed.

    All test processes share it, under a lock, so slow work such as training is done once.
    """
    sources = sorted(
        [*ROOT.glob("*/shred_*/**/*.py"), *ROOT.glob("testkit/**/*.py"), ROOT / "constraints.txt"]
    )
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    folder, stamp = CACHE / name, CACHE / name / "digest"
    CACHE.mkdir(exist_ok=True)
    with FileLock(CACHE / f"{name}.lock"):
        if not (stamp.exists() and stamp.read_text() == digest):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            fill(folder)
            stamp.write_text(digest)
    return folder
