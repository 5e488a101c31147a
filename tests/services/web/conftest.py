"""A Redis of these tests' own, which they may stop, and a browser."""

import secrets
from contextlib import ExitStack, closing
from dataclasses import replace

import pytest
from playwright.sync_api import expect, sync_playwright

from hushmeter.kafka.connection import Connection
from hushmeter_cli.stack.local import LocalStack
from tests.services.web.rig import CHROMIUM, CHROMIUM_FLAGS, Grid, serving


@pytest.fixture(scope="module")
def redis_stack():
    # Naming a Kafka keeps the stack from starting one. Nothing here connects to it.
    with LocalStack(Connection(kafka="127.0.0.1:1")) as stack:
        yield stack


@pytest.fixture
def empty(redis_stack):
    """A connection to a namespace that no monitor has written."""
    return replace(redis_stack.connection, namespace=f"web-{secrets.token_hex(4)}")


@pytest.fixture
def make_grid(empty):
    with ExitStack() as grids:
        yield lambda *args, **fixed: grids.enter_context(closing(Grid(empty, *args, **fixed)))


@pytest.fixture
def grid(make_grid):
    """Two healthy feeders, with 100 windows and one meter's bill."""
    grid = make_grid()
    grid.advance(100)
    grid.bill("A17")
    return grid


@pytest.fixture
def site(empty):
    with serving(empty) as site:
        yield site


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        pytest.skip("needs chromium on PATH")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=CHROMIUM_FLAGS)


@pytest.fixture
def page(browser):
    """A page that fails its test on an error, a dialog, a policy breach or a foreign request."""
    trouble = []

    def on_console(message):
        # The browser logs every 401, 404 and 503, which the tests bring about on purpose.
        if message.type == "error" and "Failed to load resource" not in message.text:
            trouble.append(message.text)

    def on_request(request):
        if not request.url.startswith(("http://127.0.0.1:", "file:", "data:")):
            trouble.append(request.url)

    with browser.new_page(viewport={"width": 1400, "height": 900}) as page:
        page.on("pageerror", trouble.append)
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on("console", on_console)
        page.on("request", on_request)
        yield page
    assert trouble == []
