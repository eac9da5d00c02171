"""What a test needs from the machine. Without it the test skips, and says what to install."""

import shutil

import pytest


def tool(name, package):
    """Return the path of a system tool, or skip the test and name the Debian package to install."""
    # Debian keeps daemons outside an ordinary user's PATH.
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin:/opt/homebrew/sbin")
    if not found:
        pytest.skip(f"needs {name}: apt install {package}")
    return found
