import pytest

from producers.files.limits import ReadLimits

START_S = 1705104000


def entry(resource, body, own, up="", *related):
    links = [("self", own), ("up", up), *(("related", href) for href in related)]
    tags = "".join(f'<link rel="{rel}" href="{href}"/>' for rel, href in links)
    return f"<entry>{tags}<content><e:{resource}>{body}</e:{resource}></content></entry>"


def point(number, kind=0):
    own, body = f"/UsagePoint/{number}", f"<ServiceCategory><kind>{kind}</kind></ServiceCategory>"
    return entry("UsagePoint", body, own, "", f"{own}/MeterReading")


def series(name, values, at=1, length_s=3600, **codes):
    """A MeterReading, its block, and only then its ReadingType."""
    codes = {"uom": 72, "flowDirection": 1, "intervalLength": length_s} | codes
    own, meaning = f"/UsagePoint/{at}/MeterReading/{name}", f"/ReadingType/{name}"
    readings = "".join(
        f"<IntervalReading><timePeriod><duration>{length_s}</duration><start>"
        f"{START_S + n * length_s}</start></timePeriod><value>{value}</value></IntervalReading>"
        for n, value in enumerate(values)
    )
    blocks = f"{own}/IntervalBlock"
    return (
        entry("MeterReading", "", own, f"/UsagePoint/{at}/MeterReading", blocks, meaning)
        + entry("IntervalBlock", readings, f"{blocks}/1", blocks)
        + entry("ReadingType", "".join(f"<{k}>{v}</{k}>" for k, v in codes.items()), meaning)
    )


def feed(*entries):
    return f'<?xml version="1.0"?><feed xmlns:e="http://naesb.org/espi">{"".join(entries)}</feed>'


def test_multipliers_and_flow_directions(read):
    forward = series("a", [500_000, 700_000], powerOfTenMultiplier=-3)
    reverse = series("b", [1, 0], flowDirection=19, powerOfTenMultiplier=3)
    assert read(feed(point(1), forward, reverse)).rows == [
        ("a", "2024-01-13T00:00:00Z", -500),
        ("a", "2024-01-13T01:00:00Z", 700),
    ]


def test_each_usage_point_of_electricity_is_a_meter(read):
    points = point(1), point(2), point(3, kind=1)
    result = read(feed(*points, *(series(f"s{at}", [at, at], at) for at in (3, 2, 1))))
    assert (result.meters, result.watts) == (["1", "2"], [1, 1, 2, 2])
    assert result.skipped == {"other_quantity": 2}


@pytest.mark.parametrize(
    "again",
    [
        series("x", [300, 400], flowDirection=4),
        series("x", [1000], length_s=7200),
        series("x", [9000, 9000], uom=38),
        series("x", [50, 50], uom=73),
    ],
    ids=["net", "daily", "demand", "reactive"],
)
def test_energy_that_is_given_twice_counts_once(read, again):
    parts = series("a", [500, 500]), series("b", [200, 100], flowDirection=19)
    assert read(feed(point(1), again, *parts)).watts == [300, 400]


def test_a_running_total(read):
    totals = series("a", [9000, 9400, 9900], accumulationBehaviour=1)
    assert read(feed(point(1), totals)).watts == [400, 500]


def test_no_entity_is_expanded(refusal):
    assert "DOCTYPE" in refusal('<!DOCTYPE feed [<!ENTITY a "1">]><feed>&a;</feed>')


def test_damaged_and_foreign_xml(refusal):
    assert "damaged XML" in refusal(feed(point(1), series("a", [731]))[:-30])
    assert "no Green Button" in refusal("<html><p>Log in</p></html>")


def test_the_limit_on_a_line_is_on_the_text_between_tags(read, refusal):
    limits, readings = ReadLimits(max_line_mb=1), series("a", [1, 2])
    assert read(feed(point(1), f"<a>{' ' * 9000}</a>" * 200, readings), limits=limits).watts == [
        1,
        2,
    ]
    assert "--max-line-mb" in refusal(feed(point(1), " " * 2_000_000, readings), limits=limits)


@pytest.mark.parametrize(("hours", "kwh"), [(24, 24 * 0.5 + 24), (6, 48)])
def test_hours_replace_only_the_days_that_they_cover(read, hours, kwh):
    days = series("d", [24_000, 24_000], length_s=86400)
    assert read(feed(point(1), days, series("h", [500] * hours))).kwh == kwh


@pytest.mark.parametrize("codes", [{"dataQualifier": 8}, {"accumulationBehaviour": 3}])
def test_peak_demand_is_no_energy(read, codes):
    result = read(feed(point(1), series("a", [500]), series("x", [9000] * 3, uom=38, **codes)))
    assert (result.kwh, result.skipped) == (0.5, {"other_quantity": 3})


def test_an_export_register_may_stand_still(read):
    used = series("a", [9000, 9400, 9900], accumulationBehaviour=1)
    idle = series("b", [2400] * 3, accumulationBehaviour=1, flowDirection=19)
    assert read(feed(point(1), used, idle)).kwh == 0.9
