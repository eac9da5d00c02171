"""The monitor's page, in a browser: it tells the truth of the rig now, and of the moment looked at."""

import contextlib
import json
import signal
import threading
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from numpy import nan

import shred_edge
from testkit.factories.eventful_run import HOSTILE, eventful, write_record
from testkit.factories.sessions import make_session, pictured_bundle, ticking
from testkit.factories.supervisors import healthy
from testkit.infrastructure.browser import Monitoring, chromium, visiting
from testkit.infrastructure.devices import Peer
from testkit.infrastructure.mosquitto import Mosquitto

SAMPLES = Path(__file__).parent / "formats/1"
PHONE = {"viewport": {"width": 360, "height": 640}, "has_touch": True, "is_mobile": True}


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def broker():
    with Mosquitto() as broker:
        yield broker


@pytest.fixture
def monitor(broker):
    with Monitoring(broker.url) as monitor:
        yield monitor


def stored_telemetry():
    """The first release's `about` message, and its last `ticks` message."""
    texts = [(SAMPLES / f"telemetry-{kind}.jsonl").read_text() for kind in ("about", "ticks")]
    return [json.loads(text.splitlines()[-1]) for text in texts]


def shows(page, selector, text):
    page.locator(selector, has_text=text).wait_for()


def stretches(page, sensor):
    return page.locator("#sensors path.forecast").nth(sensor).get_attribute("d").count("Z")


def go_to(page, step):
    page.locator("#seek").fill(f"{step / 100 + 0.005:g}")
    shows(page, "#clock", f"step {step} ")


def assert_nothing_looks_well(page, state):
    shows(page, "#mode", state)
    assert page.title().startswith(state)
    assert page.locator("#now.live, #links .live").count() == 0
    assert page.locator("#links small").inner_text().startswith(("unknown", "was up"))


@contextlib.contextmanager
def frozen(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


@contextlib.contextmanager
def in_control(tick):
    """Keep a session ticking on healthy readings."""

    def feed():
        while not done.wait(0.05):
            tick([[0.1, 0.2, 0.3]])

    done, thread = threading.Event(), threading.Thread(target=feed)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def test_no_failure_between_the_loop_and_the_page_looks_live_whatever_the_user_does(
    browser, broker, monitor, tmp_path
):
    with Mosquitto() as lab, visiting(browser, monitor.url) as page:
        session = make_session(tmp_path, lab.url, f'[telemetry]\nbroker = "{broker.url}"')
        with ticking(session, lab) as tick:
            with in_control(tick):
                page.locator("#links li.live").wait_for()
                with frozen(monitor.process):
                    assert_nothing_looks_well(page, "unknown")
                    shows(page, "#meaning", "Is it still running?")

                page.locator("#now.live").wait_for()
                page.locator("#sensors svg").first.hover()
                with frozen(broker.process):
                    assert_nothing_looks_well(page, "silent")

                page.get_by_role("button", name="Pause").click()
                page.locator("#now.live").wait_for()
            assert_nothing_looks_well(page, "stalled")

            with in_control(tick):
                page.get_by_role("button", name="Go live").click()
                page.locator("#links li.live").wait_for()
                broker.stop()
                shows(page, "#meaning", broker.url)
                assert_nothing_looks_well(page, "unknown")


def test_a_page_opened_on_a_frozen_rig_says_so_and_then_shows_the_first_releases_telemetry(browser, broker):
    about, ticks = ((SAMPLES / f"telemetry-{kind}.jsonl").read_text() for kind in ("about", "ticks"))
    with Peer(broker) as rig:
        rig.publish("rig/telemetry/about", about, retain=True)
        with Monitoring(broker.url) as monitor, visiting(browser, monitor.url) as page:
            shows(page, "#meaning", "has sent no report")
            assert page.locator("#mode").inner_text() == "silent"
            assert page.locator("#sensors .name").all_inner_texts() == ["pitch", "roll"]

            for message in ticks.splitlines():
                rig.publish("rig/telemetry/ticks", message)
            shows(page, "#clock", "step 7 ")
            page.keyboard.press("ArrowRight")
            assert json.loads(message)["reason"] in page.locator("#moment").inner_text()

            before = page.locator("#ribbon path.live").get_attribute("d").count("Z")
            first = json.loads(message)["rows"][0]
            rows = [{**first, "step": 8, "time": 0.8}, {**first, "step": 9, "time": 5.8}]
            rig.publish("rig/telemetry/ticks", json.dumps({**json.loads(message), "rows": rows}))
            page.get_by_role("button", name="Go live").click()
            shows(page, "#clock", "step 9 ")
            stretches_live = page.locator("#ribbon path.live").get_attribute("d").count("Z")
            assert stretches_live == before + 2  # the 5 s for which the loop stood still are not green


def test_a_monitor_that_is_started_again_does_not_revive_a_dead_rig(browser, broker, monitor):
    about, ticks = stored_telemetry()
    modes_shown = """() => {
        window.shown = new Set();
        const mode = document.querySelector("#mode");
        new MutationObserver(() => shown.add(mode.textContent)).observe(mode, { childList: true });
    }"""
    with Peer(broker) as rig, visiting(browser, monitor.url) as page:
        rig.publish("rig/telemetry/about", json.dumps(about), retain=True)
        rig.publish("rig/telemetry/ticks", json.dumps({**ticks, "mode": "live", "rows": ticks["rows"][:1]}))
        shows(page, "#clock", "step 0 ")
        monitor.interrupt()
        shows(page, "#meaning", "Is it still running?")
        page.evaluate(modes_shown)
        with Monitoring(broker.url, "--port", urlsplit(monitor.url).port):
            shows(page, "#mode", "silent")

        assert "live" not in page.evaluate("[...shown]")


def test_looking_back_shows_that_moments_reason_links_and_counts_and_names_stay_text(
    browser, broker, monitor, tmp_path
):
    one_lost = healthy(12, 60)
    one_lost[:, 0] = nan
    with Mosquitto() as other, visiting(browser, monitor.url) as page:
        shows(page, "#meaning", "No rig has sent telemetry yet")
        rig = f'[links."<b>"]\nbroker = "{other.url}"\nstatus = "other"\n[telemetry]\nlink = "lab"'
        session = make_session(tmp_path, broker.url, rig, pictured_bundle(HOSTILE), lockstep=True)
        with ticking(session, broker) as tick:
            shows(page, "#meaning", f"Waiting to hear from {', '.join(HOSTILE)}.")
            for part in np.split(eventful(), 2):  # few enough for a row each
                tick(part)
                shows(page, "#clock", f"step {session.loop.ticks - 1} ")
            tick(one_lost)
            shows(page, "#meaning", f"safe values: no good reading of {HOSTILE[0]} within")
            other.stop()
            while all(link["up"] for link in session.rig.health()):
                tick(one_lost[:1])
            shows(page, "#links li.safe", "<b>down")
            notes, moment = page.locator("#sensors .note"), page.locator("#moment")

            go_to(page, 9)
            assert notes.all_inner_texts() == ["", "", ""]
            assert page.locator("#counts").inner_text() == "10 ticks, 0 skipped"
            assert page.locator("#links li", has_text="was up").count() == 2
            go_to(page, 13)
            assert moment.inner_text().endswith("partial. The forecast stood in for =1+1.")
            assert notes.nth(1).inner_text() == "29% forecast"  # 4 of 14
            go_to(page, 20)
            assert f"{HOSTILE[2]} read 40, rejected as a spike" in moment.inner_text()
            go_to(page, 38)
            assert f"no good reading of {', '.join(HOSTILE)} within" in moment.inner_text()
            assert notes.nth(2).inner_text().endswith("1 rejected, last at step 20: a spike")
            assert page.locator("#mode").inner_text() == "safe"
            assert page.locator("#sensors .name").all_inner_texts() == list(HOSTILE)
            assert page.locator("body script, main img, #now img, #links b b").count() == 0
        shows(page, "#mode", "ended")


def test_a_new_run_waits_for_whoever_examines_the_last_and_takes_neither_scroll_nor_focus(
    browser, broker, monitor
):
    about, ticks = stored_telemetry()
    place = "[scrollY, document.activeElement.id]"

    def begin(run, topic="rig/telemetry"):
        rig.publish(f"{topic}/about", json.dumps({**about, "run": run, "bundle": run}))
        rig.publish(f"{topic}/ticks", json.dumps({**ticks, "run": run}))

    with Peer(broker) as rig, visiting(browser, monitor.url, **PHONE) as page:
        begin("first")
        shows(page, "#clock", "step 7 ")
        page.locator("#seek").focus()
        page.evaluate("scrollTo(0, 500)")
        begin("second")
        shows(page, "#name", "second")
        shows(page, "#clock", "step 7 ")
        assert page.evaluate(place) == [500, "seek"]

        page.keyboard.press("ArrowLeft")
        begin("third")
        page.locator("#successor").wait_for()
        assert page.locator("#name, #mode").all_inner_texts() == ["second", "ended"]
        assert page.locator("#clock").inner_text().startswith("step 6 ")
        assert page.evaluate(place) == [500, "seek"]

        page.locator("#successor").tap()
        shows(page, "#name", "third")
        begin("neighbour", "other/telemetry")
        page.locator("#runs option", has_text="other/").wait_for(state="attached")
        rig.publish("rig/telemetry/about", "")
        shows(page, "#mode", "ended")  # and not the state of another rig, which would hide that
        assert page.locator("#name").inner_text() == "third"


def test_a_record_answers_touch_and_keys_and_its_field_is_drawn_the_right_way_up(browser, tmp_path):
    readings = eventful()
    readings[48:, 0] = readings[48, 0]
    stuck = [tick.verdicts[0] for tick in write_record(tmp_path / "record.mcap", readings)].index("stuck")
    pictured_bundle(HOSTILE).write(tmp_path / "policy.shred")
    controller = shred_edge.Controller.load(tmp_path / "policy.shred", "float32")
    for reading in readings[2:9]:
        controller.step(reading)
    speeds = np.linalg.norm(controller.estimate()["state"].reshape(3, 5, 2), axis=2)[::-1]
    brightness = """() => {
        const canvas = document.querySelector("#field"), pen = canvas.getContext("2d");
        return [0, 1, 2].map((row) => [0, 1, 2, 3, 4].map((column) => {
            const [x, y] = [column / 4 * (canvas.width - 20), row / 2 * (canvas.height - 20)];
            return Math.min(...pen.getImageData(x, y, 20, 20).data.filter((_, index) => index % 4 === 1));
        }));
    }"""
    with (
        Monitoring(tmp_path / "record.mcap", "--bundle", tmp_path / "policy.shred") as monitor,
        visiting(browser, monitor.url, **PHONE) as page,
    ):
        shows(page, "#clock", "step 59 ")
        assert page.locator("#mode").inner_text() == "record"
        assert [stretches(page, sensor) for sensor in range(3)] == [2, 2, 2]
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
        for mode in "live", "partial", "blind", "waiting", "safe":
            key = page.locator("#legend span", has_text=mode).locator("i")
            fill = page.locator(f"#ribbon path.{mode}").evaluate("path => getComputedStyle(path).fill")
            assert key.evaluate("key => getComputedStyle(key).backgroundColor") == fill

        chart = page.locator("#sensors svg").first
        chart.tap(position={"x": chart.bounding_box()["width"] * 37.5 / 59, "y": 10})
        shows(page, "#clock", "step 37 ")
        assert "no good reading of" in page.locator("#moment").inner_text()
        assert page.locator("#field.stale").count() == 1
        for key, step in ("ArrowRight", 38), ("Shift+ArrowLeft", 28), ("ArrowLeft", 27):
            page.keyboard.press(key)
            assert page.locator("#clock").inner_text().startswith(f"step {step} ")
        page.get_by_label("One tick forward").tap()
        shows(page, "#clock", "step 28 ")

        chart.scroll_into_view_if_needed()
        box, touch = chart.bounding_box(), page.context.new_cdp_session(page)
        for kind, step in ("touchStart", 5.5), ("touchMove", 25.5), ("touchMove", 45.5):
            finger = {"x": box["x"] + box["width"] * step / 59, "y": box["y"] + 10}
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [finger]})
            shows(page, "#viewing", f"step {int(step)} ")
        touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        page.wait_for_function("() => document.querySelector('#seek').value === '0.45'")

        go_to(page, stuck)
        assert "rejected as stuck" in page.locator("#moment").inner_text()
        go_to(page, 8)
        assert np.corrcoef(np.ravel(page.evaluate(brightness)), speeds.ravel())[0, 1] > 0.9
