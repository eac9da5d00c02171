"""Folders for what is made once and shared by many tests. They go when the tests end."""

import atexit
import shutil
import tempfile
from pathlib import Path


def lasting_folder():
    folder = Path(tempfile.mkdtemp(prefix="shred-test-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
