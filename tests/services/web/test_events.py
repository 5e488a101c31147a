import json

from services.web import events
from tests.services.web.rig import serving

EVENTS = "/api/v1/events"


def blocks(response):
    """Each block of the stream, as a dictionary of its fields."""
    fields = {}
    for line in response:
        if line.strip():
            name, _, value = line.decode().rstrip("\n").partition(": ")
            fields[name] = value
        else:
            yield fields
            fields = {}


def next_excursion(stream):
    for block in stream:
        if block.get("event") == "alert":
            alert = json.loads(block["data"])
            if (alert["kind"], alert["feeder"]) == ("error_excursion", "north"):
                return block["id"], alert["state"]
    raise AssertionError("the stream ended")


def test_a_stream_resumes_on_another_server_with_nothing_lost_or_repeated(grid, site):
    with site.open(EVENTS) as response:
        stream = blocks(response)
        opening_id = next(stream)["id"]
        grid.advance(1, extra_kw=500)
        fired_id, state = next_excursion(stream)
    assert state == "firing"
    grid.advance(300)
    with serving(grid.connection) as other:
        with other.open(EVENTS, {"Last-Event-ID": fired_id}) as response:
            assert next_excursion(blocks(response))[1] == "resolved"
        with other.open(EVENTS, {"Last-Event-ID": opening_id}) as response:
            assert next_excursion(blocks(response)) == (fired_id, "firing")


def test_an_id_that_is_not_kept_gets_a_reset(grid, site):
    for unknown in ("1-1", "nonsense"):
        with site.open(EVENTS, {"Last-Event-ID": unknown}) as response:
            assert next(b for b in blocks(response) if "event" in b)["event"] == "reset"


def test_streams_are_limited(grid, site, monkeypatch):
    monkeypatch.setattr(events, "MAX_STREAMS", 1)
    monkeypatch.setattr(events, "SAFE_FOR_S", 600)
    with site.open(EVENTS) as response:
        assert response.status == 200
        assert site.get(EVENTS).json["error"] == "too_many_streams"


def test_a_client_that_never_reads_makes_way(grid, site, monkeypatch):
    monkeypatch.setattr(events, "MAX_STREAMS", 1)
    monkeypatch.setattr(events, "SAFE_FOR_S", 0)
    with site.open(EVENTS), site.open(EVENTS) as newcomer:
        assert (newcomer.status, newcomer.readline()) == (200, b"retry: 1000\n")
