import pytest

from producers.files.limits import ReadLimits


def channel(suffix, unit="kWh", minutes=30, nmi="4100000001"):
    return f"200,{nmi},E1B1,1,{suffix},N1,S77,{unit},{minutes},"


def day(value, count=48, quality="A", updated="20240115010000"):
    return f"300,20240113,{f'{value},' * count}{quality},,,{updated},"


def nem12(*records):
    return "\r\n".join(["100,NEM12,202401150200,MDP,RETAILER", *records, "900"])


def test_export_is_subtracted_in_market_time_across_intervals_and_units(read):
    text = nem12(
        *(channel("E1"), day(0.5), channel("B1", "WH", 15), day(100, 96)),
        *(channel("Q1", "kVArh"), day(9), "500,N,,20240114,"),
    )
    result = read(text, timezone="Australia/Sydney")
    assert (result.rows[0], result.watts) == (
        ("4100000001", "2024-01-12T14:00:00Z", 600),
        [600] * 96,
    )
    assert read(text, file_timezone="Australia/Perth").clocks[0] == "16:00"


def test_a_download_with_no_header_record_and_no_trailing_fields(read):
    assert read(nem12(channel("E1"), day(0.5)).replace(",", ", ")).kwh == 24
    assert read(f"\n{channel('E1')}\n{day(0.5).partition(',,')[0]}\n").kwh == 24


def test_null_intervals_are_missing_and_substitutes_are_noted(read):
    events = ["400,1,4,N,,", "400,5,10,S14,76,", "400,11,48,A,,"]
    result = read(nem12(channel("E1"), day(1, quality="V"), *events))
    assert (result.kwh, result.skipped, result.clocks[0]) == (44, {"missing": 4}, "16:00")
    assert "read as given: 6" in result.notes


def test_a_later_update_replaces_a_day(read):
    text = nem12(channel("E1"), day(2, updated="20240120010000"), day(1, quality="E52"))
    assert read(text).kwh == 96


def test_check_and_net_streams_do_not_count_again(read):
    records = [
        record for suffix in ("E1", "F1", "N1", "E2") for record in (channel(suffix), day(1))
    ]
    result = read(nem12(*records))
    assert (result.kwh, result.skipped) == (96, {"second_measure": 2})


def test_a_meter_that_only_exports_keeps_its_zeros(read):
    text = nem12(channel("E1"), day(1), channel("B1", nmi="4100000002"), day(0))
    assert len(read(text).watts) == 96


def test_unknown_suffixes_are_asked_about(read, refusal):
    text = nem12(channel("11"), day(1), channel("71"), day(0.25))
    assert "--export-label" in refusal(text)
    assert read(text, export_labels=("71",)).kwh == 36
    assert read(text, skip_labels=("71",)).kwh == 48


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        ((channel("E1"), day(0.731, 96)), "line 3: a 300 record needs 48 numbers"),
        ((channel("E1"), day(0.731, 47)), "line 3: a 300 record needs 48 numbers"),
        ((channel("E1", minutes=7), day(0.731)), "line 2: a 200 record needs"),
        ((day(0.731),), "line 2: is not a NEM12 record"),
        ((channel("E1"), day(0.731), "400,40,49,A,,"), "line 4: its intervals"),
        (("250,4100000001,11",), "NEM13"),
    ],
)
def test_a_record_against_the_specification_is_named(refusal, records, cause):
    assert cause in refusal(nem12(*records))
    assert "731" not in refusal(nem12(*records))


def test_the_limits_apply(refusal):
    assert "--max-columns" in refusal(
        nem12(channel("E1"), day(1)), limits=ReadLimits(max_columns=20)
    )


def test_a_net_channel_is_read_on_the_days_that_have_no_master(read):
    net = channel("N1"), day(1), day(1).replace("20240113,", "20240114,")
    assert read(nem12(*net, channel("E1"), day(0.5))).kwh == 24 + 48


@pytest.mark.parametrize("at", [40, 41, 42, 206])
def test_a_record_may_be_wrapped(read, at):
    assert read(nem12(channel("E1"), day(0.5)[:at], day(0.5)[at:])).kwh == 24
