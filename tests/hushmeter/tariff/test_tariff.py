from datetime import datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pytest

from hushmeter.deployment import Deployment
from hushmeter.errors import InputError
from hushmeter.tariff import Tariff, load_tariff
from hushmeter.units import parse_time_s

PRICES = "[prices_per_kwh]\nHigh = 0.672\nLow = 0.0399\n"
WEEKLY = f'default_band = "Low"\n{PRICES}[[weekly]]\nband = "High"\n'
SCHEDULE = "time,band\n2024-05-13 00:00,Low\n2024-05-13 00:30,High\n2024-05-13 01:00,Low\n"


@pytest.fixture
def load(tmp_path):
    def load(toml):
        (tmp_path / "tariff.toml").write_text(toml, encoding="utf-8")
        return load_tariff(tmp_path / "tariff.toml")

    return load


@pytest.fixture
def load_schedule(tmp_path, load):
    def load_schedule(csv, zone="UTC"):
        (tmp_path / "bands.csv").write_bytes(csv if isinstance(csv, bytes) else csv.encode())
        return load(f'schedule_file = "bands.csv"\nschedule_timezone = "{zone}"\n{PRICES}')

    return load_schedule


def bands_at(tariff, *times, zone="UTC"):
    return [tariff.bands[i] for i in tariff.band_of([parse_time_s(t, zone) for t in times], zone)]


def test_a_flat_price_is_decimal(load):
    tariff = load('currency = "USD"\nprice_per_kwh = 0.1\nstanding_charge_per_day = "0.30"')
    assert tariff.prices_per_kwh == (Decimal("0.1"),)
    assert tariff.standing_charge_per_day == Decimal("0.3")
    assert tariff.band_of(np.array([0, 2**31]), "UTC").tolist() == [0, 0]


@pytest.mark.parametrize(
    "zone", ["Europe/London", "Australia/Lord_Howe", "Asia/Kathmandu", "America/St_Johns"]
)
def test_weekly_bands_follow_the_local_clock_all_year(load, zone):
    tariff = load(WEEKLY + 'days = "sat-sun, Wednesday"\nstart = "23:30"\nend = 01:45:00')
    times = parse_time_s("2010-01-01") + 900 * np.arange(35_040)
    local = [datetime.fromtimestamp(t, ZoneInfo(zone)) for t in times.tolist()]
    shifted = [moment - timedelta(hours=23.5) for moment in local]
    high = [m.weekday() in (2, 5, 6) and (m.hour, m.minute) < (2, 15) for m in shifted]
    assert (tariff.band_of(times, zone) == tariff.bands.index("High")).tolist() == high
    assert tariff.band_of(times[:0], zone).shape == (0,)


def test_dated_rules_override_weekly_ones(load):
    holiday = '[[dated]]\nband = "low"\nstart = 2024-12-25\nend = 2024-12-27'
    tariff = load(f'schedule_timezone = "Europe/Berlin"\n{WEEKLY}days = "weekdays"\n{holiday}')
    times = ("2024-12-24T23:59", "2024-12-25T00:00", "2024-12-27T00:00", "2024-12-28T00:00")
    assert bands_at(tariff, *times, zone="Europe/Berlin") == ["High", "Low", "High", "Low"]
    assert tariff.bands == ("High", "Low")


def test_a_time_outside_a_schedule_has_no_price(load_schedule):
    tariff = load_schedule(SCHEDULE)
    times = ("2024-05-12T23:59", "2024-05-13T00:59", "2024-05-13T01:29", "2024-05-13T01:30")
    assert bands_at(tariff, *times) == ["unscheduled", "High", "Low", "unscheduled"]
    assert tariff.prices_per_kwh[tariff.bands.index("unscheduled")] is None


@pytest.mark.parametrize(
    "saved",
    [
        SCHEDULE.encode("utf-16"),
        SCHEDULE.replace("\n", "\r\n").encode("utf-8-sig"),
        ("Tarif été\n\n" + SCHEDULE.replace(",", ";") + ";\n").encode("cp1252"),
        SCHEDULE.replace(",", "\t").upper(),
        SCHEDULE.removeprefix("time,band\n"),
        SCHEDULE.replace(" ", ","),
        SCHEDULE.replace("2024-05-13", "13.05.2024"),
        SCHEDULE.replace("2024-05-13 00", "5/13/2024 12")
        .replace("0,", "0 AM,")
        .replace("2024-05-13", "5/13/2024"),
        "\n".join(["time,band", *SCHEDULE.splitlines()[:0:-1]]),
        SCHEDULE + "2024-05-13 01:00,Low\n",
        "Low,2024-05-13T02:00+02:00\nHigh,2024-05-13T00:30Z\nLow,2024-05-13 01:00:00 UTC",
        "2024-05-13,2024-05-13 00:30,Low\n2024-05-13 00:30,2024-05-13 01:00,High\n"
        "2024-05-13 01:00,2024-05-13 01:30,Low",
    ],
)
def test_a_schedule_saved_another_way_is_the_same(load_schedule, saved):
    assert load_schedule(saved) == load_schedule(SCHEDULE)


def test_a_local_schedule_repeats_the_autumn_hour(load_schedule):
    rows = zip(("00", "01", "01", "02"), ("Low", "Low", "High", "Low"), strict=True)
    csv = "\n".join(f"2024-10-27 {hour}:00,{band}" for hour, band in rows)
    tariff = load_schedule(csv, "Europe/London")
    assert bands_at(tariff, "2024-10-27T00:30Z", "2024-10-27T01:30Z") == ["Low", "High"]


def test_a_daily_schedule_has_days_of_25_hours(load_schedule):
    tariff = load_schedule("2024-10-25,Low\n2024-10-26,Low\n2024-10-27,High", "Europe/Paris")
    times = ("2024-10-27T23:59", "2024-10-28T00:00")
    assert bands_at(tariff, *times, zone="Europe/Paris") == ["High", "unscheduled"]


@pytest.mark.parametrize(
    ("csv", "cause"),
    [
        (SCHEDULE + "2024-05-13 02:00,Low", "line 5: the rows are not evenly spaced"),
        (SCHEDULE + "2024-05-13 01:30,Peak", "line 5: the band 'Peak' has no price"),
        (SCHEDULE.replace("00:00,Low", "00:00,Peak"), "line 2: the band 'Peak'"),
        (SCHEDULE + "2024-05-13 01:00,High", "two bands cover 2024-05-13T00:00:00Z"),
        (SCHEDULE + "soon,Low", "line 5: 'soon' is not a time"),
        (SCHEDULE.replace("2024-05-13", "01/02/2024"), "the day or the month first"),
        (SCHEDULE.replace("2024-05-13", "2024-03-31"), "skip 2024-03-31 01:00"),
        ("2024-05-13,Low", "one time"),
        ("", "no row"),
        (b"PK\3\4\0\0", "UTF-8"),
    ],
)
def test_a_bad_schedule_is_refused_with_its_cause(load_schedule, csv, cause):
    with pytest.raises(InputError, match=cause):
        load_schedule(csv, "Europe/London")


@pytest.mark.parametrize(
    ("toml", "cause"),
    [
        ("", "give either"),
        ("price = 1", "unknown key 'price'"),
        ("price_per_kwh = 0,1", "not valid TOML"),
        ("price_per_kwh = nan", "must be between"),
        ("price_per_kwh = true", "must be a number"),
        ("price_per_kwh = 1e-999999", "at most 12 decimals"),
        ("version = 2\nprice_per_kwh = 1", "version 1"),
        (PRICES, "say when the bands apply"),
        (PRICES + "standing_charge_per_day = 1", "move standing_charge_per_day above"),
        (PRICES + '[[weekly]]\nband = "Low"\ndays = "mon-sat"', "no band covers Sunday 00:00"),
        (WEEKLY + '[[weekly]]\nband = "Low"\ndays = ["tue"]', "two bands cover Tuesday 00:00"),
        (WEEKLY + 'start = "25:00"', "not a time of day"),
        (WEEKLY + 'days = "mo"', "not a day"),
        (WEEKLY + 'from = "16:00"', "unknown field `from`"),
        (WEEKLY + '[[dated]]\nband="Low"\nstart=2024-01-01\nend=2024-01-02', "schedule_timezone"),
        ('schedule_file = "absent.csv"\n' + PRICES, "absent.csv: cannot be read"),
    ],
)
def test_a_bad_tariff_is_refused_with_its_cause(load, toml, cause):
    with pytest.raises(InputError, match=cause):
        load(toml)


def test_the_longest_schedule_fits_in_the_deployments_record():
    tariff = Tariff(
        bands=tuple(map(str, range(32))),
        prices_per_kwh=(Decimal("0.10"),) * 32,
        dated_starts_s=tuple(range(4_000_000_000, 4_000_000_000 + 50_000)),
        dated_bands=(30, 31) * (50_000 // 2),
    )
    tariff.band_of([0], "UTC")
    record = msgspec.json.encode(Deployment(tariff=tariff))
    assert len(record) < 750_000
    assert msgspec.json.decode(record, type=Deployment).tariff == tariff


def test_weekly_bands_can_keep_to_utc(load, caplog):
    night = WEEKLY + 'start = "00:30"\nend = "07:30"'
    july = ("2024-07-15T01:00", "2024-07-15T08:00")
    local = load('schedule_timezone = "UTC"\n' + night)
    assert bands_at(local, *july, zone="Europe/London") == ["High", "Low"]
    assert 'weekly_timezone = "UTC"' in caplog.text
    utc = load('weekly_timezone = "UTC"\n' + night)
    assert bands_at(utc, *july, zone="Europe/London") == ["Low", "High"]


@pytest.mark.parametrize("months", ['"nov-feb"', "[11, 12, 1, 2]", '["November-December", "1-2"]'])
def test_weekly_bands_by_month_follow_the_local_date(load, months):
    tariff = load(f'{WEEKLY}months = {months}\ndays = "mon-fri"')
    times = parse_time_s("2023-06-01") + 3600 * np.arange(9000)
    local = [datetime.fromtimestamp(t, ZoneInfo("Pacific/Auckland")) for t in times.tolist()]
    high = [moment.month in (11, 12, 1, 2) and moment.weekday() < 5 for moment in local]
    assert (
        tariff.band_of(times, "Pacific/Auckland") == tariff.bands.index("High")
    ).tolist() == high


@pytest.fixture
def load_prices(tmp_path, load):
    def load_prices(csv, toml=""):
        (tmp_path / "prices.csv").write_text(csv, encoding="utf-8")
        return load(f'price_file = "prices.csv"\nschedule_timezone = "Europe/Paris"\n{toml}')

    return load_prices


PRICE_ROWS = "time,price\n2024-05-13 00:00,0.15\n2024-05-13 01:00,-0.02\n2024-05-13 02:00,0\n"


@pytest.mark.parametrize(
    ("csv", "toml"),
    [
        (PRICE_ROWS.replace(",", ";").replace(".", ",").removeprefix("time;price\n"), ""),
        (PRICE_ROWS.replace("-0.02", "\u22122e-2"), ""),
        (PRICE_ROWS.replace("0.15", "0.15000000000000002") + "2024-05-13 03:00,\n", ""),
        (PRICE_ROWS.replace("0.15", "150").replace("0.02", "20"), "price_file_factor = 0.001"),
    ],
)
def test_prices_saved_another_way_are_the_same(load_prices, csv, toml):
    prices = load_prices(csv, toml).interval_prices
    assert (prices.first_s, prices.step_s) == (parse_time_s("2024-05-12T22:00"), 3600)
    assert prices.units == (1_500_000, -200_000, 0)


def test_prices_may_change_their_step_and_a_missing_row_is_a_hole(load_prices):
    minutes = (0, 60, 180, 240, 255, 270, 300, 315)
    rows = (f"2024-05-13 {at // 60}:{at % 60:02},{n}e-7" for n, at in enumerate(minutes))
    units = load_prices("\n".join(rows)).interval_prices.units
    assert units == (*[0] * 4, *[1] * 4, *[None] * 4, *[2] * 4, 3, 4, 5, None, 6, 7)


def test_daily_prices_have_days_of_25_hours(load_prices):
    units = load_prices("2024-10-26,1e-7\n2024-10-27,2e-7\n2024-10-28,3e-7").interval_prices.units
    assert units == (*[1] * 24, *[2] * 25, *[3] * 24)


@pytest.mark.parametrize(
    ("csv", "cause"),
    [
        (PRICE_ROWS + "2024-05-13 02:00,1", "two prices cover 2024-05-13T00:00:00Z"),
        (PRICE_ROWS + "2024-05-13 03:00,n/a", "line 5: 'n/a' is not a price"),
        (PRICE_ROWS + "2024-05-13 03:00,0,15", "line 5: the columns are ambiguous"),
        (PRICE_ROWS + '2024-05-13 03:00,"1,234"', "both points and commas"),
        (PRICE_ROWS + "2024-05-13 03:00,950", "price_file_factor"),
        (PRICE_ROWS + "2094-05-13 03:00:01,1", "mistyped time"),
        (PRICE_ROWS.replace(",0.15", ",0.15,0.18"), "keep only time,price"),
    ],
)
def test_a_bad_price_file_is_refused_with_its_cause(load_prices, csv, cause):
    with pytest.raises(InputError, match=cause):
        load_prices(csv)
