"""What a test needs from the machine. Without it the test skips, and says what to install."""

import shutil

import pytest


def tool(name, package):
    """The path of a system tool. Debian keeps daemons outside an ordinary user's PATH."""
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin:/opt/homebrew/sbin")
    if not found:
        pytest.skip(f"needs {name}: apt install {package}")
    return found
