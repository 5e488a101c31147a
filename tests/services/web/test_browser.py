import re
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
    expect(page.locator("#state")).to_have_text("Replay of past data")
    expect(page.locator("#bill .body")).to_be_empty()
    page.fill("#bill input", " <b>A17</b>")
    page.press("#bill input", "Enter")
    expect(page.locator("#bill .body")).to_contain_text("<b>A17</b>")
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


RATED = "[defaults]\nrating_kw = 100\n[feeders]\nnorth.parent = 'sub'\nsouth = {rating_kw = 50}"


def test_it_opens_on_loading_and_the_tree_and_the_keyboard_keeps_its_place(make_grid, site, page):
    grid = make_grid(feeder_file=RATED)
    grid.advance(300)
    page.goto(site.url)
    expect(page.locator("#board")).to_have_class(re.compile("overview"))
    expect(page.locator("#feeders tbody tr").first).to_contain_text("south")
    page.get_by_label("What is below sub").click()
    expect(page.locator("#network li li")).to_contain_text("north")

    page.reload()
    expect(page.locator("#feeders tbody tr")).to_have_count(4)
    page.keyboard.press("Tab")
    expect(page.locator("#search")).to_be_focused()
    page.keyboard.press("ArrowDown")
    south = page.locator("#feeders [data-feeder=south]")
    expect(south).to_be_focused()
    grid.advance(3, extra_kw=500, reference=False)
    expect(page.locator("#feeders tbody tr").first).to_contain_text("north")
    expect(south).to_be_focused()
    page.keyboard.press("Enter")
    expect(page.locator("#demand-chart .legend")).to_contain_text("Forecast")
    expect(page.locator("#tile-error")).to_contain_text("the bound of")


def test_a_link_keeps_its_span_and_a_wrong_one_traps_nobody(grid, site, page):
    page.goto(f"{site.url}#feeder=north")
    page.locator("#error-chart").get_by_role("button", name="Week").click()
    page.reload()
    expect(page.locator("#error-chart [aria-pressed=true]")).to_have_text("Week")
    page.goto(f"{site.url}#feeder=nowhere")
    expect(page.locator("#verdict")).to_contain_text("nowhere")
    expect(page.locator("#tile-meters .figure")).to_be_hidden()
    page.go_back()
    expect(page.locator("h1#title")).to_have_text("north")


def test_a_silent_feeder_shows_its_age_and_a_failed_look_up_no_other_bill(grid, site, page):
    grid.feeders.remove("south")
    grid.advance(36)
    page.goto(site.url)
    expect(page.locator("#feeders tr", has_text="south")).to_contain_text("3 h old")
    for meter, shown in ("A17", "1.0 kWh"), ("B18", "cannot be reached"):
        page.fill("#bill input", meter)
        page.press("#bill input", "Enter")
        expect(page.locator("#bill .body")).to_contain_text(shown)
        page.route("**/bills?*", lambda route: route.abort())
    expect(page.locator("#bill .body")).not_to_contain_text("kWh")


def test_logging_out_closes_every_tab_and_a_lost_connection_asks_for_nothing(grid, browser):
    with serving(grid.connection, token=TOKEN) as site, browser.new_context() as context:
        tabs = context.new_page(), context.new_page()
        for tab in tabs:
            tab.goto(site.url)
            tab.fill("#token", TOKEN)
            context.set_offline(True)
            tab.press("#token", "Enter")
            expect(tab.locator("#banner")).to_contain_text("cannot be reached")
            expect(tab.locator("#login")).to_be_hidden()
            context.set_offline(False)
            expect(tab.locator("#board")).to_be_visible()
        tabs[1].click("#logout")
        expect(tabs[0].locator("#token")).to_be_visible()
