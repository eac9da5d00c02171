"""Headless Chromium, and `shred-edge monitor` for it to look at."""

import contextlib
import json

import pytest

from testkit import requirements
from testkit.infrastructure.devices import TIMEOUT_S
from testkit.processes import Running

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextlib.contextmanager
def chromium():
    """Yield a headless browser, or skip the test where there is none."""
    playwright = pytest.importorskip("playwright.sync_api", reason="needs playwright: pip install playwright")
    program = requirements.tool("chromium", "chromium")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=FLAGS)


@contextlib.contextmanager
def visiting(browser, url, **options):
    """Yield the page at `url`, then check for errors, dialogues and requests to anywhere else."""
    with browser.new_context(**options) as context:
        page, troubles = context.new_page(), []
        page.set_default_timeout(2000 * TIMEOUT_S)
        page.on("pageerror", troubles.append)
        page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda said: "Content Security" in said.text and troubles.append(said.text))
        page.on("request", lambda sent: sent.url.startswith((url, "data:")) or troubles.append(sent.url))
        page.goto(url)
        yield page
        assert not troubles


class Monitoring(Running):
    """A `shred-edge monitor` process. Once entered, it is serving at `url`."""

    def __init__(self, *arguments):
        super().__init__("monitor", "--port", 0, "--json", *arguments)

    def __enter__(self):
        super().__enter__()
        try:
            self.await_log("Showing")
            self.url = json.loads("".join(self.process.stdout.readline() for _ in range(3)))["url"]
        except BaseException:
            self.__exit__()
            raise
        return self
