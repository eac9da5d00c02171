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
    playwright = pytest.importorskip("playwright.sync_api", reason="needs playwright: pip install playwright")
    program = requirements.tool("chromium", "chromium")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=FLAGS)


@contextlib.contextmanager
def visiting(browser, url, **options):
    """The page. Leaving checks that it raised no error, opened no dialogue and fetched from nowhere else."""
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
    """Serving at `url` by the time that it is entered."""

    def __init__(self, *arguments):
        super().__init__("monitor", *arguments, "--port", 0, "--json")

    def __enter__(self):
        super().__enter__()
        try:
            self.await_log("Showing")
            self.url = json.loads("".join(self.process.stdout.readline() for _ in range(3)))["url"]
        except BaseException:
            self.__exit__()
            raise
        return self
