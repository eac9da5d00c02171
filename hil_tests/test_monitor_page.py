"""The monitor's page, in a browser, on a live `hil` run."""

from testkit.factories.gyre import gyre_bundle
from testkit.infrastructure.browser import Monitoring, chromium, visiting
from testkit.infrastructure.mosquitto import Mosquitto
from testkit.processes import Running
from testkit.scratch import ROOT

COLOURS = """() => {
    const canvas = document.querySelector("#field");
    const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    return new Set(new Uint32Array(pixels.data.buffer)).size;
}"""


def test_dropped_readings_show_up_beside_the_estimated_flow():
    bundle = gyre_bundle()
    with (
        chromium() as browser,
        Mosquitto() as broker,
        Monitoring(broker.url) as monitor,
        visiting(browser, monitor.url) as page,
        Running("hil", bundle, "--broker", broker.url, "--episodes", 1, "--fault", "drop=0.2") as hil,
    ):
        page.locator("#clock", has_text="49 ·").wait_for()
        hil.process.wait()
        page.locator("#mode", has_text="ended").wait_for()

        notes = page.locator("#sensors .note").all_inner_texts()
        shares = [float(note.partition("% forecast")[0]) for note in notes]
        assert len(shares) == 6
        assert 12 < sum(shares) / 6 < 30
        assert all("Z" in path.get_attribute("d") for path in page.locator("path.forecast").all())
        assert "Z" in page.locator("#ribbon path.partial").get_attribute("d")
        assert page.locator("#field-name").inner_text() == "Estimated state"
        assert page.evaluate(COLOURS) > 100
        page.keyboard.press("ArrowLeft")
        assert page.locator("#links li", has_text="was up").locator("b").all_inner_texts() == ["lab", "daq"]


def test_a_record_of_a_shared_rig_shows_both_commands_and_who_drove():
    record = ROOT / "app/tests/formats/3/record.mcap"
    with chromium() as browser, Monitoring(record) as monitor, visiting(browser, monitor.url) as page:
        page.locator("#clock", has_text="step 59").wait_for()
        for _ in range(55):
            page.keyboard.press("ArrowLeft")
        page.locator("#moment", has_text="The incumbent was driving").wait_for()

        assert "incumbent 0.168, policy " in page.locator("#commands .note").inner_text()
        assert all("L" in page.locator(f"path.{who}").get_attribute("d") for who in ("policy", "incumbent"))
        assert all(
            "Z" in page.locator(f"#ribbon path.{mode}").get_attribute("d") for mode in ("shadow", "fallback")
        )
