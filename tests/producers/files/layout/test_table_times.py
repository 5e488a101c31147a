"""Dates, clocks, zones, and intervals that change."""

import pytest

from hushmeter.errors import InputError


def table(times, values=None, header="time,W"):
    values = values or range(1, len(times) + 1)
    return "\n".join([header, *(f"{t},{v}" for t, v in zip(times, values, strict=True))])


@pytest.mark.parametrize(
    "times",
    [
        ("2024-01-13T12:00:00Z", "2024-01-13T12:30:00.000Z"),
        ("2024-01-13 06:00:00-06", "2024-01-13 18:00:00+05:30"),
        ("2024-01-13 06:00-06:00", "2024-01-13 06:30-06:00"),
        ("2024-01-13 13:00 CET", "2024-01-13 12:30 UTC"),
        ("1/13/2024 12:00 PM", "1/13/2024 12:30:00 pm"),
        ("13.01.24 12:00", "13.01.24 12:30"),
        ("13 Jan 2024 12:00", '"Sat, January 13, 2024 12:30"'),
        ("13/01/2024 12:00 - 13/01/2024 12:30", "13/01/2024 12:30 - 13/01/2024 13:00"),
        ("13/01/2024 12h00", "13/01/2024 12h30"),
        ("13.1.2024 12.00", "13.1.2024 12.30.00"),
        ("13.01.2024 12:00 Uhr", "13.01.2024 13:30 MEZ"),
        ("1705147200", "1705149000.0"),
        ("1705147200000", "1705149000000"),
        ("45304.5", "45304.520833"),
        ("202401131200", "20240113T123000Z"),
        ("2024-01-13 12:00:01", "2024-01-13 12:29:59"),
    ],
)
def test_ways_to_write_noon_and_half_past(read, times):
    assert read(table(times)).rows == [
        ("a", "2024-01-13T12:00:00Z", 1),
        ("a", "2024-01-13T12:30:00Z", 2),
    ]


def test_date_and_twelve_hour_clock_in_two_columns_newest_first(read):
    result = read(table(["1/14/2024,12:00 AM", "1/13/2024,11:00 PM"], header="Date,Time,W"))
    assert result.rows == [("a", "2024-01-13T23:00:00Z", 2), ("a", "2024-01-14T00:00:00Z", 1)]


def test_clock_times_that_cannot_be_read_are_not_taken_for_meters(read):
    times = [f"2024-01-{day},kl {hour}" for day in (13, 14) for hour in range(4)]
    with pytest.raises(InputError, match="different values"):
        read(table(times, header="Date,Time,W"))


@pytest.mark.parametrize("hours", [(22, 23), (23, 24)])
def test_a_date_and_a_numbered_hour(read, hours):
    text = table([f"2024-01-13,{hour}" for hour in hours], header="Date,Hour,Wh")
    assert read(text).clocks == ["22:00", "23:00"]


def test_a_clock_time_of_four_digits(read):
    text = table(["20240113,0000", "20240113,0030"], header="Date,Time,W")
    assert read(text).clocks == ["00:00", "00:30"]


def test_day_or_month_first(read):
    unclear = table(["01/02/2024 00:00", "01/02/2024 01:00"])
    with pytest.raises(InputError, match="--day-first or --month-first"):
        read(unclear)
    assert read(unclear, day_first=True).rows[0][1].startswith("2024-02-01")
    assert read(unclear, day_first=False).rows[0][1].startswith("2024-01-02")
    clear = table(["02/13/2024 00:00", "02/13/2024 01:00"])
    assert read(unclear, clear).rows[0][1].startswith("2024-01-02")
    with pytest.raises(InputError, match="day first and dates with the month first"):
        read(clear + "\n14/02/2024 00:00,1")


def test_the_day_order_may_show_only_far_down_the_file(read):
    times = [f"{d:02}/03/2024 {m // 4}:{m % 4 * 15:02}" for d in range(1, 14) for m in range(96)]
    assert read(table(times)).rows[-1][1] == "2024-03-13T23:45:00Z"


AUTUMN = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]


@pytest.mark.parametrize(
    "order", [range(6), range(5, -1, -1), (0, 1, 3, 2, 4, 5), (0, 1, 1, 2, 3, 4, 4, 5)]
)
def test_the_repeated_autumn_hour(read, order):
    text = table([f"2023-10-29 {AUTUMN[i]}" for i in order], [i + 1 for i in order])
    result = read(text, timezone="Europe/Paris")
    assert result.clocks == ["23:30", "00:00", "00:30", "01:00", "01:30", "02:00"]
    assert result.watts == [1, 2, 3, 4, 5, 6]
    with pytest.raises(InputError, match="--timezone"):
        read(text)


@pytest.mark.parametrize("clocks", [AUTUMN, ["01:30", "02:00", "02:30", "03:00", "02:30", "03:00"]])
def test_end_stamps_through_autumn_by_either_clock_with_equal_values(read, clocks):
    text = table([f"2023-10-29 {clock}" for clock in clocks], [7] * 6, "end,W")
    result = read(text, timezone="Europe/Paris")
    assert result.clocks == ["23:00", "23:30", "00:00", "00:30", "01:00", "01:30"]


def test_a_time_that_spring_skips(read):
    text = table([f"2024-03-31 0{hour}:00" for hour in (1, 2, 3)])
    with pytest.raises(InputError, match=r"line 3: its time does not exist.*--file-timezone"):
        read(text, timezone="Europe/Paris")
    assert read(text, timezone="Europe/Paris", skip_outliers=True).watts == [1, 3]
    assert read(text, timezone="Europe/Paris", file_timezone="Etc/GMT-1").watts == [1, 2, 3]
    padded = read(text.replace("02:00,2", "02:00,3"), timezone="Europe/Paris")
    assert (padded.watts, padded.skipped) == ([1, 3], {"skipped_hour": 1})
    blank = text.replace("02:00,2", "02:00,")
    assert read(blank, timezone="Europe/Paris").clocks == ["00:00", "01:00"]


def test_stamps_at_the_end(read):
    times = ["2024-01-13 23:00", "2024-01-13 23:30"]
    assert read(table(times), stamp="end").clocks == ["22:30", "23:00"]
    assert read(table([times[1], "2024-01-13 24:00"])).clocks == ["23:00", "23:30"]
    day = table([f"2024-01-{13 + h // 24} {h % 24}:00" for h in range(1, 25)])
    assert read(day).rows[0][1] == "2024-01-13T00:00:00Z"
    assert read(day, stamp="start").rows[0][1] == "2024-01-13T01:00:00Z"


def test_an_end_column_that_names_the_last_minute(read):
    times = ["2024-01-13,23:30,23:44", "2024-01-13,23:45,23:59"]
    result = read(table(times, [100, 200], "DATE,START TIME,END TIME,Wh"))
    assert (result.interval_s, result.watts) == (900, [400, 800])


def test_a_change_of_interval_keeps_energy_and_a_gap_stays_a_gap(read):
    minutes = [*range(0, 240, 30), *range(240, 720, 60), *range(900, 1200, 30)]
    minutes.remove(90)
    result = read(table([f"2024-01-13 {m // 60}:{m % 60:02}" for m in minutes], [1000] * 25))
    assert result.interval_s == 1800
    assert result.kwh == 3.5 + 8 + 5
    assert {"01:30", "12:00", "14:30"}.isdisjoint(result.clocks)


def test_finer_data_is_averaged_and_coarser_data_is_spread(read):
    text = table([f"2024-01-13 00:{m:02}" for m in range(0, 60, 10)], [10, 20, 60, 5, 5, 5])
    assert read(text, interval_s=1800).watts == [30, 5]
    assert read(text, interval_s=900).watts[:2] == pytest.approx([13.3, 46.7], abs=1)
    spread = read(text, interval_s=300)
    assert spread.watts[:4] == [10, 10, 20, 20]
    assert "spread evenly" in spread.notes


def test_a_partly_covered_interval_keeps_its_energy_and_is_reported(read):
    result = read(table([f"2024-01-13 00:0{m}" for m in (0, 1, 2)], [100] * 3), interval_s=300)
    assert result.watts == [60]
    assert "only in part" in result.notes


def test_a_logger_with_no_fixed_beat(read):
    seconds = [n * 10 + n * n % 7 for n in range(181)]
    result = read(table([1705104000 + s for s in seconds], [600] * 181), interval_s=300)
    assert result.watts[:6] == [600] * 6


def test_local_days_keep_their_energy_through_a_clock_change(read):
    days = [f"2024-03-{day}" for day in (28, 29, 30, 31)] + ["2024-04-01", "2024-04-02"]
    result = read(table(days, [24, 24, 24, 23, 24, 24], "date,kWh"), timezone="Europe/Paris")
    assert result.watts == [1000] * 143


JULY = ["2024-07-13 12:00", "2024-07-13 13:00"]


@pytest.mark.parametrize(
    ("text", "timezone", "first"),
    [
        (table(JULY, header="Time (America/Denver),W"), None, "18:00"),
        (table(JULY, header="Time (America/Denver),W"), "Asia/Tokyo", "18:00"),
        (table(JULY, header="Time (UTC+02:00),W"), None, "10:00"),
        (table(JULY, header="Zeit MEZ,W"), None, "11:00"),
        (table(JULY, header="Zeit MEZ,W"), "Europe/Berlin", "10:00"),
        (table(JULY, header="Time (GMT/BST),W"), "Europe/London", "11:00"),
        (table(JULY, header="Fuseau horaire,Europe/Paris\ntime,W"), None, "10:00"),
        (table(JULY, header="All times are UTC\ntime,W"), "Europe/Paris", "12:00"),
        (table(JULY, header="Made 2024-08-01 09:00 EST\ntime,W"), None, "12:00"),
        (table([f"{t},Europe/Riga" for t in JULY], header="time,josla,W"), None, "09:00"),
        (table([f"{t},-04:00" for t in JULY], header="time,nobīde,W"), None, "16:00"),
    ],
)
def test_a_stated_zone_is_used(read, text, timezone, first):
    assert read(text, timezone=timezone).clocks[0] == first


@pytest.mark.parametrize("name", ["Time (Eastern)", "Time (IST)", "Time EST/EDT"])
def test_a_zone_that_cannot_be_looked_up_is_asked_for(read, refusal, name):
    text = table(JULY, header=f"{name},W")
    assert "--file-timezone" in refusal(text)
    assert read(text, file_timezone="America/New_York").clocks[0] == "16:00"


def test_end_stamps_in_utc_show_in_the_users_zone(read):
    hours = table([1705100400 + 3600 * hour for hour in range(1, 25)])
    assert "--stamp" in read(hours, timezone="Europe/Rome").notes
    text = table([1705100400 + 1800 * half for half in range(1, 49)])
    assert read(text, timezone="Europe/Rome").rows[0][1] == "2024-01-12T23:00:00Z"


def test_a_meter_stamped_unlike_the_others_is_named(read):
    hours = {"A": range(24), "B": range(1, 25), "C": range(24)}
    rows = [f"{meter},{1705104000 + 3600 * hour}" for meter in hours for hour in hours[meter]]
    assert "the times of B run" in read(table(rows, header="meter,time,W")).notes


@pytest.mark.parametrize("time_column", [None, "1,2"])
def test_a_time_that_is_split_in_only_some_rows(read, time_column):
    times = ["2024-01-13,0:00", "2024-01-13,0:30", "2024-01-13 1:00,", "2024-01-13 1:30,"]
    result = read(table(times, header="time,,W"), time_column=time_column)
    assert result.clocks == ["00:00", "00:30", "01:00", "01:30"]
