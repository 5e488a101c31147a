import re
from decimal import Decimal
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pytest
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families

from hushmeter.tariff.model import Tariff
from tests.services.web.rig import INTERVAL_S, MARKUP, START_S

API = "/api/v1"
DOCS = Path(__file__).parents[3] / "docs" / "api.md"
ODD_IDS = [MARKUP, "a/b", "a%2Fb", "{x}", "..", "q?x=1#y", 'süd "1" \\ 東', "a+b c", "null"]


def all_pages(site, path):
    items = []
    while path:
        page = site.get(path).json
        items, path = items + page["items"], page["next"]
    return items


def metrics(site):
    families = text_string_to_metric_families(site.get("/metrics").text)
    return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}


@pytest.mark.parametrize("order", ["oldest", "newest"])
def test_pages_of_windows_hold_each_once(grid, site, order):
    windows = all_pages(site, f"{API}/feeders/*/windows?limit=7&order={order}")
    times = list(range(START_S, START_S + 100 * INTERVAL_S, INTERVAL_S))
    assert [w["time_s"] for w in windows] == (times if order == "oldest" else times[::-1])
    errors = [w["demand_kw"] - w["reference_kw"] for w in windows]
    newest = site.get(f"{API}/feeders/*").json["latest"]
    assert newest["max_error_kw"] == pytest.approx(max(errors))


@pytest.mark.parametrize(
    "start", ["2024-05-01T00:05:00Z", "2024-05-01T02:05:00+02:00", str(START_S + 300)]
)
def test_a_span_includes_its_start_but_not_its_end(grid, site, start):
    items = all_pages(site, f"{API}/feeders/north/windows?start={start}&end=2024-05-01T00:15")
    assert [w["time"] for w in items] == ["2024-05-01T00:05:00Z", "2024-05-01T00:10:00Z"]


def test_odd_ids_stay_text_in_paths_links_and_metrics(make_grid, site):
    grid = make_grid(ODD_IDS)
    grid.advance(3)
    grid.bill("=a/b%")
    assert {f["feeder"] for f in all_pages(site, f"{API}/feeders?limit=4")} == {"*", *ODD_IDS}
    scraped = metrics(site)
    for name in ODD_IDS:
        path = f"{API}/feeders/{quote(name, safe='')}"
        assert site.get(path).json["feeder"] == name
        assert site.get(f"{API}/feeders/-?id={quote(name, safe='')}").json["feeder"] == name
        assert len(all_pages(site, f"{path}/windows?limit=2")) == 3
        assert scraped["hushmeter_feeder_meters", name] == 100
    assert site.get(f"{API}/meters/%3Da%2Fb%25/bills").json["items"][0]["meter"] == "=a/b%"
    assert site.get(f"{API}/feeders?search=null").json["total"] == 1


def test_trouble_comes_first_in_feeders_and_alerts(make_grid, site):
    grid = make_grid(["z", *"abcdefgh"])
    grid.advance(100)
    grid.advance(40, extra_kw=40)
    assert site.get(f"{API}/feeders?search=&limit=1").json["items"][0]["feeder"] == "z"
    firing = all_pages(site, f"{API}/alerts?state=firing&limit=1")
    ranks = [["critical", "warning", "info"].index(alert["severity"]) for alert in firing]
    assert ranks == sorted(ranks) and len(set(ranks)) > 1
    assert {a["feeder"] for a in all_pages(site, f"{API}/alerts?feeder=z")} == {"z"}


def test_a_bill_has_its_cost_interval_and_gap(make_grid, site):
    grid = make_grid(tariff=Tariff(currency="GBP", prices_per_kwh=(Decimal("0.25"),)))
    grid.advance(100)
    grid.bill("A17", readings=96, watts=1000)
    [bill] = site.get(f"{API}/meters/A17/bills?period=2024-05").json["items"]
    assert (bill["energy_kwh"], bill["cost"], bill["currency"]) == (8, "2.00", "GBP")
    assert (bill["readings"], bill["readings_expected"], bill["final"]) == (96, 100, False)
    assert bill["energy_high_kwh"] - 8 == pytest.approx(1.96 * 1.443 * np.sqrt(192) / 12, rel=0.01)
    assert not any(name.startswith("true") for name in bill)


def test_mistakes_get_an_error_that_names_the_cause(grid, site):
    for path, status, words in [
        ("feeders?limit=0", 400, "limit must be a whole number from 1 to 1000"),
        ("feeders?offset=" + "9" * 40, 400, "offset must be"),
        ("feeders?limt=5", 400, "unknown parameter 'limt'"),
        ("alerts?state=open", 400, "one of firing, resolved, withdrawn"),
        ("feeders/*/series?points=x", 400, "points must be"),
        ("feeders/*/windows?start=yesterday", 400, "'yesterday' is not a time"),
        ("feeders/*/windows?start=1714521600000", 400, "not milliseconds"),
        ("feeders/*/peaks?start=2024-05-02&end=2024-05-01", 400, "end is before start"),
        ("meters/A17/bills?period=May", 400, "'May' is not a period"),
        ("feeders/west/windows", 404, "a feeder called 'west'"),
        ("feeders/%FF", 404, "a feeder called"),
        ("meters/" + "x" * 99 + "/bills", 404, "a meter called"),
        ("nothing", 404, "no such route"),
    ]:
        reply = site.get(f"{API}/{path}")
        assert (reply.status, words in reply.json["message"]) == (status, True), reply.text
    assert site.get(f"{API}/feeders", method="POST").status == 405
    assert site.get(f"{API}/feeders/*/peaks?start=0001-01-01&end=9999-12-31").json["items"]
    assert site.get(f"{API}/feeders/*/series?start=2030-01-01").json["time_s"] == []


def test_metrics_count_the_pipeline_and_name_no_meter(grid, site):
    grid.refuse_a_record()
    grid.advance(1, extra_kw=500)
    scraped = metrics(site)
    newest = site.get(f"{API}/feeders/north").json["latest"]
    expected = {
        ("hushmeter_readings_total",): 20_200,
        ("hushmeter_duplicates_total",): 3,
        ("hushmeter_late_total",): 2,
        ("hushmeter_rejected_total", "bad_json"): 1,
        ("hushmeter_lag_records", "gateway"): 5,
        ("hushmeter_lag_records", "workers"): 7,
        ("hushmeter_alerts_firing", "error_excursion", "warning"): 1,
        ("hushmeter_alerts_firing", "overload", "critical"): 0,
        ("hushmeter_feeder_error_kw", "north"): newest["error_kw"],
        ("hushmeter_feeder_bound_upper_kw", "north"): newest["bound_upper_kw"],
        ("hushmeter_stale",): 0,
    }
    assert {key: scraped[key] for key in expected} == expected
    assert "A17" not in site.get("/metrics").text
    documented = set(re.findall(r"`(\w+)`", DOCS.read_text()))
    assert {key[0].removeprefix("hushmeter_") for key in scraped} <= documented


def test_an_error_that_cannot_be_observed_is_null_not_zero(make_grid, site):
    make_grid().advance(5, reference=False)
    newest = site.get(f"{API}/feeders/*").json["latest"]
    assert (newest["observation"], newest["error_kw"]) == ("no_reference", None)
    assert site.get(f"{API}/feeders/*/series").json["max_error_kw"] == [None] * 5
    assert ("hushmeter_feeder_error_kw", "*") not in metrics(site)


def test_the_description_matches_the_routes_the_replies_and_the_docs(grid, site):
    grid.advance(300)
    grid.advance(1, extra_kw=500)
    description = site.get(f"{API}/openapi.json").json
    validate(description)
    served = {resource.canonical for resource in site.app.router.resources()}
    assert set(description["paths"]) == {p for p in served if p != "/" and "/static/" not in p}
    for schema in description["components"]["schemas"].values():
        schema["additionalProperties"] = False

    def check(operation, path, status):
        reply = site.get(path)
        [(media, content)] = operation["responses"][status]["content"].items()
        assert (str(reply.status), reply.headers.get_content_type()) == (status, media), path
        if media == "application/json":
            Draft202012Validator(description | content["schema"]).validate(reply.json)
            # The rig's pages are as release 2 wrote them, and give no balance.
            assert reply.json.get("items") != [] or "/balance" in path

    for path, item in description["paths"].items():
        assert f"`{path}`" in DOCS.read_text()
        operation = item["get"]
        defaults = "&".join(
            f"{parameter['name']}={parameter['schema']['default']}"
            for parameter in operation.get("parameters", [])
            if "default" in parameter["schema"]
        )
        real = path.replace("{id}", "A17" if "meters" in path else "north")
        check(operation, f"{real}?{defaults}", "200")
        if "400" in operation["responses"]:
            check(operation, f"{real}?unknown=1", "400")
        if "{id}" in path:
            check(operation, path.replace("{id}", "nobody"), "404")


def test_an_empty_or_lost_redis_gives_503_until_it_is_back(redis_stack, make_grid, site):
    paths = site.get(f"{API}/openapi.json").json["paths"]
    needy = [p.replace("{id}", "x") for p in paths if "503" in paths[p]["get"]["responses"]]
    assert len(needy) == len(paths) - 2

    def answers():
        return {(reply.status, reply.json["error"]) for reply in map(site.get, needy)}

    assert answers() == {(503, "no_data")}
    redis_stack.redis.child.kill()
    try:
        assert answers() == {(503, "unavailable")}
        assert site.get("/healthz").status == 200
    finally:
        redis_stack.redis.child.start()
        redis_stack.redis.wait_ready()
    make_grid()
    assert site.get("/readyz").status == 200


def test_loading_peaks_forecast_and_filters_of_a_rated_network(make_grid, site):
    grid = make_grid(feeder_file="[feeders.north]\nrating_kw = 85\n[feeders.south]\nrating_kw = 70")
    grid.advance(600)
    ranked = site.get("/api/v1/feeders?order=loading").json["items"]
    assert [one["feeder"] for one in ranked] == ["south", "north", "*"]
    assert ranked[0]["loading"] == pytest.approx(ranked[0]["latest"]["reference_kw"] / 70, abs=1e-3)
    assert ranked[0]["forecast_peak_loading"] == pytest.approx(90 / 70, abs=0.03)

    peaks = site.get("/api/v1/feeders/south%20/peaks?end=2024-05-02").json
    # The load is 60 + 30 sin, which is above 70 for 39% of a day.
    assert peaks["hours_above_rating"] == pytest.approx(24 * 0.392, abs=0.1)
    assert (round(peaks["items"][0]["peak_kw"]), peaks["items"][0]["source"]) == (90, "reference")

    ahead = site.get("/api/v1/feeders/north/forecast").json["items"]
    times_s = np.array([one["time_s"] for one in ahead])
    assert times_s.tolist() == [START_S + 300 * step for step in range(600, 888)]
    true_kw = 60 + 30 * np.sin(times_s / 13_751)
    assert [one["total_kw"] for one in ahead] == pytest.approx(true_kw, abs=1)

    def times(query):
        return [a["time"][:10] for a in site.get(f"/api/v1/alerts?{query}").json["items"]]

    every = times("kind=overload&severity=critical&feeder=north")
    assert times("kind=overload&feeder=north&start=2024-05-02&end=2024-05-03") == ["2024-05-02"]
    assert (len(every) > 1, times("kind=blackout")) == (True, [])
    assert 'hushmeter_feeder_rating_kw{feeder="south"} 70.0' in site.get("/metrics").text
