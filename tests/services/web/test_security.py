import pytest

from hushmeter.errors import InputError
from services.web.address import Address
from tests.services.web.rig import TOKEN, serving

OPEN = {"/", "/healthz", "/readyz", "/api/v1/openapi.json"}


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "localhost.example"])
def test_an_address_beyond_loopback_needs_a_token(host):
    with pytest.raises(InputError, match="needs a token"):
        Address(host)
    assert TOKEN not in repr(Address(host, token=TOKEN))
    assert Address(host, token=TOKEN).answers_to("grid.example")


def test_a_proxy_needs_a_token_and_a_token_must_be_long():
    with pytest.raises(InputError, match="needs a token"):
        Address(proxy_hosts=("grid.example",))
    for weak in ("", "short", "long enough but spaced"):
        with pytest.raises(InputError, match="at least 16"):
            Address(token=weak)


def test_the_token_guards_every_route_with_data(grid):
    with serving(grid.connection, token=TOKEN) as site:
        paths = {resource.canonical for resource in site.app.router.resources()}
        guarded = {path for path in paths - OPEN if not path.startswith("/static/")}
        assert {"/metrics", "/api/v1/events", "/api/v1/meters/{id}/bills"} < guarded
        for route in paths:
            path = route.replace("{id}", "A17" if "meters" in route else "north")
            for wrong in ({}, {"Authorization": f"Bearer {TOKEN}é"}, {"Authorization": TOKEN}):
                assert site.get(path, wrong).status == (401 if route in guarded else 200), path
            assert site.get(path, {"Authorization": f"Bearer {TOKEN}"}).status == 200, path
        assert site.get("/metrics", method="HEAD").status == 401


def test_a_foreign_host_is_refused_on_loopback(grid, site):
    for host in ("localhost", "LOCALHOST:8470", "127.0.0.1:1", "[::1]:8470"):
        assert site.get("/api/v1/feeders", {"Host": host}).status == 200, host
    for host in ("grid.example", "127.0.0.1.grid.example", "localhost@grid.example", "[", ""):
        for path in ("/", "/api/v1/feeders", "/api/v1/events"):
            assert site.get(path, {"Host": host}).status in (400, 403), host
    with serving(grid.connection, token=TOKEN, proxy_hosts=("grid.example",)) as proxied:
        assert proxied.get("/", {"Host": "grid.example"}).status == 200
        assert proxied.get("/", {"Host": "other.example"}).json["error"] == "foreign_host"


def test_every_kind_of_reply_confines_the_browser(grid, site):
    for path in ("/", "/static/app.js", "/api/v1/feeders", "/api/v1/events", "/nothing"):
        headers = site.get(path).headers
        assert "default-src 'none'" in headers["Content-Security-Policy"]
        assert "unsafe" not in headers["Content-Security-Policy"]
        assert headers["X-Content-Type-Options"] == "nosniff"
        assert "Access-Control-Allow-Origin" not in headers
    assert site.get("/api/v1/meters/A17/bills").headers["Cache-Control"] == "no-store"
    assert site.get("/static/../server.py").status == 404
