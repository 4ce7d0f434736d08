"""The page when things are odd, slow or broken, and by keyboard alone."""

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.browser.works import N_ROWS, ODD_SENSORS, ODD_STREAM, START, at
from tests.web.serving import serving
from zoomsvd_stream.maintenance.removing import prune_streams

expect.set_options(timeout=30_000)


def test_a_slow_answer_is_cancelled_and_never_shown(visitor):
    page, held = visitor.page, []
    visitor.open(stream="pump")
    page.route("**/api/trend", lambda route: held.append(route), times=1)
    with page.expect_request("**/api/trend"):
        page.get_by_role("button", name="1 h").click()
    expect(page.locator("#stage")).to_have_attribute("data-state", "updating")
    with page.expect_event("requestfailed", lambda request: request == held[0].request):
        visitor.click("1 min")
    assert visitor.numbers("#trend-note, .basis")[:2] == [60, 60]


def test_an_answer_that_comes_despite_its_cancellation_is_dropped(visitor):
    visitor.open()
    drawn = visitor.page.evaluate("""async () => {
        const { Slot } = await import("./static/core/slot.js");
        const [slot, drawn, answers] = [new Slot(document.createElement("div")), [], {}];
        const ask = (name, cause) => slot.run(name, cause, () => new Promise((resolve) => {
            answers[name] = () => resolve(() => drawn.push(name));
        }));
        ask("old", "step");
        ask("new", "step");
        ask("passed over", "drag");
        ask("latest", "drag");
        for (const name of ["new", "latest", "old"]) {
            answers[name]();
            await new Promise(setTimeout);
        }
        return [drawn, Object.keys(answers)];
    }""")
    assert drawn == [["new", "latest"], ["old", "new", "latest"]]


def test_it_says_that_it_is_disconnected_and_recovers(visitor):
    page, visitor.expected_errors = visitor.page, ["ERR_CONNECTION_REFUSED"]
    visitor.open(stream="pump", follow=1)
    page.route("**/api/**", lambda route: route.abort("connectionrefused"))
    visitor.click("1 min")
    assert "cannot be reached" in visitor.text("#trend-message")
    expect(page.locator("#banner")).to_be_visible()
    page.unroute("**/api/**")
    expect(page.locator("#trend-note")).to_have_text("60 rows, each drawn")
    expect(page.locator("#banner")).to_be_hidden()


def test_empty_and_unknown_things_and_damaged_links(visitor):
    visitor.expected_errors = ["404"]
    for stream, title in [("empty", "This stream has no rows yet"), ("pomp", "No such stream")]:
        visitor.open(stream=stream)
        assert visitor.text("#blank h2") == title
    visitor.open(stream="pump", view="9_1", selection="1_" + "9" * 19, where='{"flow": "x"}', sensor="gone", tab="?")
    assert visitor.numbers(".basis")[:2] == [N_ROWS, 5]
    for start, end, complaint in [
        ("03/01/2026", "now", "Type a time such as"),
        ("2026-02-30", "now", "no such time"),
        ("0001-01-01", "now", "from the year"),
        ("2026-03-02", "2026-03-01", "before the end"),
    ]:
        visitor.type_view(start, end)
        assert complaint in visitor.text("#time-error")
    visitor.type_view("1969-07-20 20:17Z", "1969-07-21")
    assert visitor.span("view")[0] == np.datetime64("1969-07-20T20:17", "ns").astype(np.int64)
    assert visitor.texts("#trend-message h2, #patterns") == ["No rows in this range", "No rows in this range."]
    visitor.click("Show all of the history")
    assert visitor.numbers("#trend-note") == [N_ROWS]


def test_the_token_and_read_only_under_a_path(visitor, store, folder):
    page, visitor.expected_errors, token, urls = visitor.page, ["401"], "a-long-enough-secret", []
    store["counted"].fit_baseline("normal", 0, 100)
    with serving(folder, token=token, read_only=True) as site:
        # As a proxy does, this takes the path off. Any address that lacks the path fails the fixture's check.
        visitor.url = f"{site.url}plant/"
        page.route(f"{visitor.url}**", lambda route: route.continue_(url=route.request.url.replace("plant/", "", 1)))
        page.on("request", lambda request: urls.append(request.url))
        visitor.open(stream="counted", tab="normal")
        page.get_by_label("Token").fill("wrong")
        visitor.press("Enter")
        expect(page.locator("#blank [role=alert]")).to_have_text("That is not this server's token.")
        page.get_by_label("Token").fill(token)
        visitor.press("Enter")
        expect(page.get_by_label("Watch live rows")).to_be_disabled()
        assert visitor.texts("#normal-tab button") == ["Show alarms"]
        visitor.click("Download")
        with page.expect_download() as started:
            page.locator("dialog").get_by_role("button", name="Download").click()
        assert started.value.path().read_text().count("\n") == 5001
        assert not [url for url in [*urls, page.url] if token in url]
        page.goto("about:blank")


def test_names_stay_text(visitor):
    page = visitor.page
    visitor.open()
    page.get_by_role("link", name=ODD_STREAM).click()
    expect(page.locator(".lane-name")).to_have_text(ODD_SENSORS)
    visitor.click("Only while…")
    page.locator("dialog select").first.select_option("__proto__")
    page.get_by_label("Value").fill("-100")
    visitor.click("Apply")
    assert visitor.text("#identity h1") == ODD_STREAM
    assert "__proto__ ≥ -100" in visitor.text(".chip")
    assert visitor.texts(".matrix .sensor") == ODD_SENSORS
    assert page.locator("main :is(b, img, a[href=x]), #identity img").count() == 0
    visitor.click("Download")
    with page.expect_download() as started:
        page.locator("dialog").get_by_role("button", name="Download").click()
    assert started.value.suggested_filename.startswith("Süd_1_img")


def test_a_first_row_with_long_and_right_to_left_names(visitor, store):
    arabic, long = "درجة الحرارة", "Plant/" + "Area/" * 30 + "TT-101"
    store.stream("new", [arabic, long, "flow"]).append([[20, None, 3]], at(np.arange(1)))
    visitor.open(stream="new")
    assert visitor.text("#range h2") == "In view: 60 s"
    assert visitor.texts(".lane-name .shortened > :first-child")[0] == arabic
    assert visitor.texts("#patterns .notice") == [f"Left out, for lack of values: {long[:20]}…{long[-30:]}."]


def test_rows_that_are_nanoseconds_apart(visitor, store):
    store.stream("fast", ["a"]).append(np.arange(100.0)[:, None], START + 1 + 3 * np.arange(100))
    visitor.open(stream="fast", utc=1)
    visitor.type_view("2026-03-01 00:00:00.000000031", "2026-03-01 00:00:00.000000046")
    visitor.page.reload()
    expect(visitor.page.locator("#trend-note")).to_have_text("5 rows, each drawn")
    visitor.point(0.4)
    assert visitor.texts(".lane-label output, #cursor") == ["12", "2026-03-01 00:00:00.000000037"]


def test_one_sensor_on_a_row_clock_by_keyboard(visitor):
    visitor.open(stream="counted")
    assert visitor.text("#patterns h3") == "level averages 2,500, with a spread of 1,443"
    visitor.press("+", "ArrowRight")
    assert visitor.span("view") == (1875, 4375)
    visitor.press("s", "Shift+ArrowLeft")
    assert visitor.span("selection") == (2501, 3334)
    visitor.press("z", *"+" * 12)
    assert visitor.text("#trend-note") == "4 rows, each drawn"
    visitor.press(".")
    assert visitor.numbers(".lane-label output") == visitor.numbers("#cursor") == [visitor.span("view")[1] - 1]
    visitor.page.get_by_role("tab", name="Patterns").focus()
    visitor.press("0", "ArrowLeft", "ArrowLeft")
    assert (visitor.text("[role=tab]:focus"), visitor.span("asked")) == ("Health", (0, 5000))


def test_2048_sensors_on_a_tablet_in_the_dark(visitor, store):
    names, page = [f"TT-{number:04}" for number in range(2048)], visitor.page
    store.stream("wide", names).append(np.random.default_rng(0).normal(size=(30, 2048)), at(np.arange(30)))
    page.set_viewport_size({"width": 768, "height": 1024})
    visitor.open(stream="wide")
    visitor.click("Switch between light and dark")
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(17, 21, 26)"
    visitor.click("Switch between light and dark")
    visitor.press("/", *"tt-204")
    visitor.click("Show only these")
    visitor.click("Done")
    assert visitor.texts(".lane-name") == names[2040:]
    expected = store["wide"].pca(k=1, scale=True, sensors=names[2040:]).explained_variance_ratio_
    assert visitor.numbers(".pattern .share")[0] == pytest.approx(100 * expected[0], abs=0.5)
    assert page.evaluate("[...document.querySelectorAll('body, main')].every((box) => box.scrollWidth <= 768)")


def test_pauses_pruned_history_bounds_and_warnings(visitor, store):
    random = np.random.default_rng(0)
    rows = random.normal(size=(20_000, 1)) + 0.1 * random.normal(size=(20_000, 3))
    rows[19_000, 1] = 9999
    old = store.stream("old", ["a", "b", "c"])
    old.append(rows, at(np.r_[0:10_000, 20_000:30_000]))
    prune_streams(store._database, ["old"], at(6000), dry_run=False)
    visitor.open(stream="old", utc=1)
    pause, surface = (visitor.page.locator(each).bounding_box() for each in ("#pauses .pause", "#surface"))
    assert pause["width"] / surface["width"] == pytest.approx(1 / 3, abs=0.02)
    assert visitor.texts("#patterns summary") == ["A few wild readings of b outweigh the rest"]

    visitor.type_view("2026-03-01 00:10", "2026-03-01 01:10")
    assert "only summaries" in visitor.text("#trend-note")
    assert "Only summaries" in visitor.text("#patterns .notice")
    assert visitor.numbers(".basis")[0] == old.pca(at(600), at(4200)).n_rows > 3600
    assert "covers 2026-03-01 00:00 to 01:23:19" in visitor.text("#patterns .notice")
    visitor.type_view("2026-03-01 00:01", "2026-03-01 00:02")  # inside one pruned block
    assert visitor.page.locator("#plot .js-fill").bounding_box()["width"] == pytest.approx(surface["width"], abs=3)

    visitor.type_view("2026-03-01 02:01", "2026-03-01 02:41")
    true_share = np.linalg.eigvalsh(np.corrcoef(rows[7260:9660].T))[-1] / 3
    pca, (*_, points) = old.pca(at(7260), at(9660), scale=True, k=3), visitor.numbers(".basis")
    assert points == np.ceil(100 * pca.error_bound / np.linalg.norm(pca.singular_values_))
    assert 0 < 100 * abs(pca.explained_variance_ratio_[0] - true_share) <= points
