from contextlib import closing

from playwright.sync_api import expect

from services.view.reader import View
from services.web.report import write_report
from tests.services.web.rig import INTERVAL_S, MARKUP, START_S, TOKEN, serving

# Of the canvas itself, which is what a person sees.
PICTURE = "document.querySelector('#error-chart canvas').toDataURL()"


def wait_for_plot(page, expression, value):
    # Playwright's own wait evaluates text in the page, which the page's policy forbids.
    for _ in range(600):
        if (found := page.evaluate(f"errorChart.plot?.{expression}")) == value:
            break
        page.wait_for_timeout(50)
    assert found == value


def wait_for_windows(page, steps):
    wait_for_plot(page, "scales.x.max", START_S + (steps - 1) * INTERVAL_S)


def test_the_chart_advances_an_alert_appears_and_markup_stays_text(make_grid, site, page):
    grid = make_grid([MARKUP, ".."])
    grid.advance(100)
    grid.bill("<b>A17</b>")
    # With no polling, only the event stream can bring news.
    page.add_init_script("window.setInterval = () => {}")
    page.goto(site.url)
    wait_for_windows(page, 100)
    expect(page.locator("#state")).to_have_text("Live")
    expect(page.locator("#bill")).to_contain_text("1.0 kWh")
    expect(page.locator("#bill")).to_contain_text("88 readings on the way or missing")
    expect(page.locator("#alerts li.warning")).to_have_count(0)
    before = page.evaluate(PICTURE)

    grid.advance(50)
    grid.advance(1, extra_kw=500)
    wait_for_windows(page, 151)
    assert page.evaluate(PICTURE) != before
    alert = page.locator("#alerts li.firing", has_text="Error beyond privacy noise")
    alert.get_by_role("button", name=MARKUP).click()
    expect(page.locator("h1#title")).to_have_text(MARKUP)
    expect(page.locator("#feeders tr.chosen")).to_contain_text(MARKUP)
    assert page.locator("img").count() == 0

    page.locator("#feeders").get_by_role("button", name="..").click()
    expect(page.locator("h1#title")).to_have_text("..")


def test_it_waits_for_data_says_what_it_cannot_see_and_marks_stale_data(make_grid, empty, page):
    page.set_viewport_size({"width": 360, "height": 740})
    with serving(empty) as site:
        page.goto(site.url)
        expect(page.locator("#banner")).to_contain_text("no results")
        make_grid(["w" * 64]).advance(20, reference=False)
        expect(page.locator("#error-chart .cover")).to_contain_text("cannot be observed")
        expect(page.locator("#feeders")).to_contain_text("w" * 64)
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        expect(page.locator("#banner")).to_be_hidden()
        site.ahead_s = 60
        expect(page.locator("#banner")).to_contain_text("Stale data: the monitor has stopped")
    expect(page.locator("#banner")).to_contain_text("Stale data: the server cannot be reached")


def test_a_wild_error_is_not_called_harmless_and_leaves_with_its_period(make_grid, site, page):
    grid = make_grid(billing_day=2)
    grid.advance(60)
    grid.advance(1, extra_kw=5000)
    grid.advance(39)
    page.goto(site.url)
    expect(page.locator("#verdict")).to_contain_text("but one this period reached")
    notice = page.locator("#alerts li", has_text="Above the upper bound").first
    expect(notice).to_be_hidden()
    page.locator("#alerts summary").click()
    expect(notice).to_contain_text("beyond privacy noise")

    grid.advance(200)
    wait_for_windows(page, 300)
    expect(page.locator("#tile-error")).to_contain_text("since the start")
    # The new period's start comes with the status, which may be a moment behind the windows.
    wait_for_plot(page, "scales.y.max < 500", True)
    page.locator("#error-chart").get_by_role("button", name="All").click()
    wait_for_plot(page, "scales.y.max > 4000", True)


def test_logging_in_with_the_token(grid, page):
    with serving(grid.connection, token=TOKEN) as site:
        page.goto(site.url)
        page.fill("#token", "wrong ✗")
        page.press("#token", "Enter")
        expect(page.locator("#login-error")).to_have_text("That token is wrong.")
        expect(page.locator("#board")).to_be_hidden()
        page.fill("#token", TOKEN)
        with page.expect_response(lambda reply: reply.url.endswith("/events") and reply.ok):
            page.press("#token", "Enter")
        wait_for_windows(page, 100)
        page.reload()
        page.click("#logout")
        expect(page.locator("#token")).to_be_visible()


def test_the_report_opens_with_no_server_and_stays_small(make_grid, page, tmp_path):
    closer = "</script><!--" + MARKUP
    grid = make_grid([closer, *(f"feeder-{number}" for number in range(1100))])
    grid.advance(19)
    grid.advance(1, extra_kw=500)
    grid.bill("A17-private")
    path = tmp_path / "report.html"
    with closing(View(grid.connection)) as view:
        write_report(view, path)
    assert path.stat().st_size < 1_500_000
    assert "A17-private" not in path.read_text()

    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    wait_for_windows(page, 20)
    expect(page.locator("#feeders")).to_contain_text("25 of 1,102 shown")
    page.locator("#feeders").get_by_role("button", name=closer).click()
    expect(page.locator("h1#title")).to_have_text(closer)

    box = page.locator("#error-chart .u-over").bounding_box()
    page.mouse.move(box["x"] + box["width"] * 0.01, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 0.5, box["y"] + 50, steps=3)
    page.mouse.up()
    wait_for_windows(page, 10)
    assert requests == [path.as_uri()]
