"""Time the API, the page and the report with 1,000 feeders, ten of which have a year of windows.

A request reads the windows of one feeder at most, so the others' history would not slow it.
Run `python -m benchmarks.dashboard` from the checkout.
"""

import statistics
import tempfile
import time
from contextlib import closing
from pathlib import Path

from playwright.sync_api import sync_playwright

from hushmeter.kafka.connection import Connection
from hushmeter_cli.stack.local import LocalStack
from services.view.reader import View
from services.web.report import write_report
from tests.services.web.rig import CHROMIUM, CHROMIUM_FLAGS, Grid, Site, serving

YEAR_STEPS = 105_120
PATHS = [
    "/api/v1/feeders?limit=25",
    "/api/v1/feeders?limit=1000",
    "/api/v1/feeders/*/series",
    "/api/v1/feeders/*/windows?order=newest",
    "/metrics",
]


def fill(grid: Grid) -> None:
    for _ in range(10):
        grid.advance(YEAR_STEPS // 10)
    grid.feeders += [f"new-{number}" for number in range(990)]
    grid.advance(48)


def time_requests(site: Site) -> None:
    for path in PATHS:
        took_s = []
        for _ in range(11):
            start_s = time.perf_counter()
            reply = site.get(path)
            took_s.append(time.perf_counter() - start_s)
            assert reply.status == 200, reply.text
        print(f"{path}: {1000 * statistics.median(took_s):.0f} ms, {len(reply.text) // 1000} kB")


def time_page(site: Site) -> None:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=CHROMIUM_FLAGS).new_page()
        page.goto(site.url)
        page.wait_for_selector("#demand-chart canvas")
        print(f"both charts drawn: {page.evaluate('performance.now()'):.0f} ms")


def time_report(connection: Connection) -> None:
    with tempfile.TemporaryDirectory() as folder, closing(View(connection)) as view:
        path, start_s = Path(folder, "report.html"), time.perf_counter()
        write_report(view, path)
        print(f"report: {time.perf_counter() - start_s:.1f} s, {path.stat().st_size / 1e6:.1f} MB")


def main() -> None:
    # Naming a Kafka keeps the stack from starting one. Nothing here connects to it.
    with (
        LocalStack(Connection(kafka="127.0.0.1:1")) as stack,
        closing(Grid(stack.connection, [f"old-{number}" for number in range(10)])) as grid,
        serving(stack.connection) as site,
    ):
        fill(grid)
        time_requests(site)
        time_page(site)
        time_report(stack.connection)


if __name__ == "__main__":
    main()
