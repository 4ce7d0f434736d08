"""The six jobs of the page, in Chromium against a real server. What it shows is checked against the Store."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from tests.browser.works import FAULT, N_ROWS, SENSORS, SPIKE, STOPPED, STUCK, at, pump_rows
from tests.kafka.harness import wait_until
from tests.web.serving import serving
from zoomsvd_stream import Publisher, Store
from zoomsvd_stream.consumers.ingest.ingester import run_ingester
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping

expect.set_options(timeout=30_000)


def span(first, last):
    """Rows of the pump, as the URL has them."""
    return tuple(int(at(row).astype(np.int64)) for row in (first, last))


def link(first, last):
    return "{}_{}".format(*span(first, last))


def times(nanoseconds):
    return [np.datetime64(each, "ns") for each in nanoseconds]


def assert_patterns(visitor, pca):
    shares = visitor.numbers(".pattern .share")
    assert shares
    assert shares == pytest.approx(100 * pca.explained_variance_ratio_[: len(shares)], abs=0.5)
    assert visitor.numbers(".basis")[:2] == [pca.n_rows, len(pca.sensors)]
    weights = dict(zip(pca.sensors, pca.components_[0], strict=True))
    names = visitor.texts("section.pattern-1 .sensor")
    assert names[0] == max(weights, key=weights.get)
    assert visitor.numbers("section.pattern-1 .weights > span") == pytest.approx(
        [weights[name] for name in names], abs=0.005
    )


def test_find_a_stream_among_thousands(visitor, tmp_path):
    with Store(tmp_path / "many") as store:
        for number in range(2000):
            store.stream(f"well-{number}", ["pressure"])
        store["well-1234"].append(np.ones((7, 1)), time.time() - np.arange(7)[::-1])
    with serving(tmp_path / "many") as site:
        visitor.url = site.url
        visitor.open()
        assert visitor.texts("#stream-filters button") == ["All 2,000", "Live 1", "Empty 1,999"]
        assert visitor.texts(".streams a")[:4] == ["well-1234", "well-0", "well-1", "well-2"]
        assert visitor.texts(".streams tbody tr:first-child td")[3:5] == ["1", "7"]
        visitor.click("Show more (1,900 left)")
        assert len(visitor.texts(".streams a")) == 200
        visitor.press("/", *"123 WELL")
        assert len(visitor.texts(".streams a")) == sum("123" in name for name in map(str, range(2000)))
        visitor.press("Enter")
        expect(visitor.page.locator("#trend-note")).to_have_text("7 rows, each drawn")
        assert visitor.texts("#identity h1, #identity .pill") == ["well-1234", "Live"]
        visitor.page.goto("about:blank")


def test_zoom_from_all_of_the_history_to_single_rows(visitor, store):
    page, rows = visitor.page, pump_rows()
    visitor.open(stream="pump")
    assert visitor.texts(".lane-name") == SENSORS
    assert visitor.numbers(".scale span") == pytest.approx(np.ravel([rows.max(0), rows.min(0)], "F"), abs=0.05)
    # The spike is one row, and the band has it at the top of the middle lane, where it belongs.
    band = page.evaluate("document.querySelector('#plot').data[0]")
    height, place = max((y, x) for x, y in zip(band["x"], band["y"], strict=True) if y and 2 < y < 3)
    assert (height, place) == pytest.approx((2.88, SPIKE / N_ROWS), abs=0.003)

    visitor.click("Zoom")
    visitor.drag(0.25, 0.5)
    dragged = visitor.span("view")
    assert dragged == pytest.approx(span(3000, 6000), abs=20e9)
    assert visitor.numbers("#trend-note") == [store["pump"].describe(*times(dragged)).n_rows]

    visitor.point(0.5)
    page.mouse.wheel(0, -200)
    page.wait_for_function("before => !location.hash.includes(before)", arg=str(dragged[0]))
    assert visitor.span("view") == pytest.approx(span(3750, 5250), abs=30e9)
    visitor.click("Undo")
    page.wait_for_function("before => location.hash.includes(before)", arg=str(dragged[0]))

    visitor.drag(0.375, 0.625, "#overview")
    assert visitor.span("view") == pytest.approx(span(6000, 9000), abs=40e9)
    visitor.click("10 min")
    assert visitor.numbers("#trend-note") == [600]

    visitor.type_view("2026-03-01 01:10", "2026-03-01 01:10:10")  # Berlin is an hour ahead
    assert (visitor.span("view"), visitor.text("#trend-note")) == (span(600, 610), "10 rows, each drawn")
    visitor.click("Local time")
    assert page.input_value("#from") == "2026-03-01 00:10"
    visitor.point(0.3)
    assert visitor.text("#cursor") == "2026-03-01 00:10:03"
    assert visitor.numbers(".lane-label output") == pytest.approx(rows[603], abs=0.01)

    visitor.press("/", *"TEM", "Enter", "Escape")
    assert visitor.texts(".lane-name") == ["flow", "head", "level", "running"]


def test_select_a_range_and_see_its_structure(visitor, store):
    pump = store["pump"]
    visitor.open(stream="pump")
    assert_patterns(visitor, pump.pca(scale=True, k=4))

    visitor.hold(0.1, 0.55)
    while_dragging = visitor.numbers(".basis, .pattern .share")
    visitor.page.mouse.up()
    visitor.wait()
    selected = times(visitor.span("selection"))
    pca = pump.pca(*selected, scale=True, k=4)
    assert while_dragging[0] == pca.n_rows < N_ROWS
    assert_patterns(visitor, pca)
    assert "exact" in visitor.text(".basis")
    correlation = pump.describe(*selected).correlation
    assert visitor.numbers(".matrix :is(.with, .against)") == pytest.approx(
        correlation[~np.eye(5, dtype=bool)], abs=0.005
    )
    scores = pca.transform(pump.trend(*selected, points=150).mean)[:, 0]
    assert visitor.numbers("#score-labels div:first-child p") == pytest.approx([scores.min(), scores.max()], abs=0.06)

    visitor.click("Only while…")
    visitor.page.get_by_label("Sensor", exact=False).last.select_option("running")
    visitor.page.get_by_label("Test").select_option("equals")
    visitor.page.get_by_label("Value").fill("1")
    visitor.click("Apply")
    running = pump.pca(*selected, scale=True, k=4, where={"running": 1})
    assert running.n_rows == pca.n_rows - (STOPPED[1] - STOPPED[0])
    assert_patterns(visitor, running)
    assert "flow and head rise while temp falls." in visitor.text("section.pattern-1")

    visitor.drag(0.55, 0.3)  # by its edge
    assert visitor.span("selection") == pytest.approx(span(1200, 3600), abs=20e9)


def test_ask_the_next_question(visitor, store):
    pump, asked = store["pump"], (at(10_200), at(10_800))
    visitor.open(stream="pump", selection=link(10_200, 10_800), utc=1)
    visitor.click("Similar", "tab")
    matches = pump.similar(*asked)
    assert visitor.numbers("#answer .findings .muted") == pytest.approx([each.distance for each in matches], abs=0.005)
    assert visitor.texts("#marks button") == ["1", "2", "3", "4", "5"]
    visitor.page.locator("#marks button").first.click()
    visitor.wait()
    assert times(visitor.span("selection")) == [matches[0].start, matches[0].end]
    assert len(visitor.texts("#answer li")) == 5  # the answer stays while its findings are visited

    visitor.open(stream="pump", selection=link(10_200, 10_800), utc=1)
    visitor.click("Compare", "tab")
    for reference in (None, (0.1, 0.2)):
        if reference:
            visitor.drag(*reference)
            visitor.click("Use it as the reference")
        change = pump.compare(*asked, *times(visitor.span("reference") or ()))
        assert visitor.texts("#answer .sensor") == change.sensors
        first = [change.reference_mean[0], change.mean[0], change.reference_std[0], change.std[0]]
        assert visitor.numbers("#answer tbody td:not(:first-child)")[:4] == pytest.approx(first, rel=0.005)

    visitor.press("Escape")
    visitor.click("Changes", "tab")
    changes = pump.changes()
    assert at(FAULT) in [each.time for each in changes]
    assert [pd.Timestamp(text) for text in visitor.texts("#answer .when")] == [each.time for each in changes]

    visitor.click("Health", "tab")
    assert visitor.texts("#answer strong") == ["level stuck at 40.5", "temp spiked to 55"]
    assert len(pump.health()) == 2
    visitor.page.get_by_text("level stuck").click()
    assert visitor.span("selection") == span(*STUCK)


def test_call_a_range_normal_and_see_alarms(visitor, store):
    pump = store["pump"]
    visitor.open(stream="pump", selection=link(0, 4000), tab="normal")
    visitor.click("Call the selection normal…")
    visitor.page.get_by_label("Name").fill("as new")
    visitor.click("Save")
    (baseline,) = pump.baselines()
    assert (baseline.name, baseline.n_rows, baseline.watching) == ("as new", 4000, False)

    check = pump.check("as new", window="60s")
    starts = check.start[check.alarm & ~np.r_[False, check.alarm[:-1]]]
    assert len(visitor.texts("#alarms li")) == len(visitor.texts("#marks .alarm")) == len(starts) >= 2
    assert visitor.texts("#alarms strong")[0] == f"Look at {check.suspects[-1][0]}" == "Look at head"
    visitor.page.locator("#alarms button").first.click()
    assert visitor.span("selection")[0] == pytest.approx(span(FAULT, N_ROWS)[0], abs=60e9)

    visitor.page.get_by_label("Watch live rows").check()
    wait_until(lambda: pump.baselines()[0].watching)
    visitor.click("Delete")
    visitor.page.locator("dialog").get_by_text("Delete", exact=True).click()
    expect(visitor.page.locator(".baseline, #marks .alarm")).to_have_count(0)
    assert pump.baselines() == []


@pytest.mark.real_broker
def test_a_live_alarm_and_rejected_messages(visitor, connection, new_topic, tmp_path):
    topic, folder, now = new_topic(), tmp_path / "live", int(time.time())
    rows = np.random.default_rng(0).normal(size=(550, 3))
    rows[500:, 2] += 30
    with Store(folder) as store:
        store.stream("fan", SENSORS[:3]).append(rows[:500], now - 550 + np.arange(500))
        store["fan"].fit_baseline("normal")
        store["fan"].watch("normal")
    with Publisher(connection.brokers, topic) as publisher:
        publisher.publish("fan", rows[500:], np.datetime64(now - 50, "s") + np.arange(50), SENSORS[:3])
    producer = connection.producer()
    producer.produce(topic, b"<b>no row</b>")
    producer.flush(30)
    with ThreadPoolExecutor(1) as pool, serving(folder, connection) as site:
        stop = Event()
        job = pool.submit(
            run_ingester, connection, store_path=folder, topics=[topic], mapping=MessageMapping(), stop=stop
        )
        try:
            wait_until(lambda: site.get("api/status").json["result"]["streams"][0]["rejected"], pause=0.2)
        finally:
            stop.set()
            job.result()
        visitor.url = site.url
        visitor.open(stream="fan")
        assert visitor.text("#identity .pill") == "In alarm"
        visitor.click("See why")
        with Store(folder, readonly=True) as store:
            (alert,) = store["fan"].alerts()
        assert visitor.texts("#alerts strong") == [f"Look at {alert.blame[0]}"] == ["Look at temp"]
        visitor.page.locator("#marks .alert").click()
        assert times(visitor.span("selection"))[0] == np.datetime64(alert["first_time"].removesuffix("Z"))
        visitor.click("1 rejected")
        assert visitor.texts("dialog pre") == ["<b>no row</b>"]
        visitor.page.goto("about:blank")


def test_follow_share_and_download(visitor, store):
    page, now = visitor.page, int(time.time())
    live = store.stream("live", ["flow", "head"], energy=1)
    live.append(np.random.default_rng(0).normal(size=(200, 2)), now - 210 + np.arange(200))
    visitor.open(stream="live")
    visitor.click("1 min")
    visitor.click("Follow live")
    live.append([[777, 0]] * 10, now - 10 + np.arange(10))
    expect(page.locator(".scale span").first).to_have_text("777")
    assert visitor.text("#trend-note") == "60 rows, each drawn"

    visitor.open(stream="pump", sensor=["head", "flow"], scope="shown")
    visitor.drag(0.2, 0.4)
    selected, shown = times(visitor.span("selection")), visitor.text("#patterns")
    visitor.click("Share")
    expect(page.locator("#toast")).to_contain_text("copied")
    shared = page.evaluate("navigator.clipboard.readText()")
    visitor.click("Zoom to selection")
    page.go_back()
    expect(page.locator("#range h2")).to_have_text(re.compile("^Selection"))
    page.goto("about:blank")
    page.goto(shared)
    expect(page.locator("#patterns")).to_have_text(shown)

    def download(what):
        visitor.click("Download")
        page.get_by_label("What").select_option(what)
        with page.expect_download() as started:
            page.locator("dialog").get_by_role("button", name="Download").click()
        assert started.value.suggested_filename == f"pump-{what}.csv"
        return pd.read_csv(started.value.path())

    table, (moments, rows) = download("rows"), store["pump"].reconstruct(*selected, sensors=["head", "flow"])
    assert table[["head", "flow"]].to_numpy() == pytest.approx(rows)
    assert pd.Timestamp(table.iloc[0, 0]) == pd.Timestamp(moments[0], tz="UTC")
    components = store["pump"].pca(*selected, scale=True, sensors=["head", "flow"]).components_
    assert download("factors")[["head", "flow"]].to_numpy()[0] == pytest.approx(components[0])
