"""What the lines around a table, and the names of sheets, say about its rows."""

import pytest

from tests.producers.files.formats.test_tabular import workbook
from tests.producers.files.layout.test_accounting import Home, text

HOME = Home(48)
NAIVE_ROWS = [f"2024-01-15 {hour:02}:00,{300 + hour % 2}" for hour in range(6, 12)]


def block(title, values, meter=None):
    return [*([f"Meter: {meter}"] if meter else []), title, "time,Wh", *HOME.rows(values), ""]


def test_one_meters_blocks_in_unknown_words_are_named_by_their_titles(read, refusal):
    file = text(*block("Odběr", HOME.used), *block("Dodávka", HOME.made))
    assert "--export-label" in refusal(file)
    assert read(file, export_labels=("Dodávka",)).kwh == pytest.approx(HOME.net_kwh)
    assert read(file, skip_labels=("dodávka",)).kwh == pytest.approx(HOME.kwh)


def test_an_unknown_title_ends_a_block_of_export(read):
    file = text("Customer: 7", *block("Einspeisung", HOME.made), *block("Odběr", HOME.used))
    assert (read(file).meters, read(file).kwh) == (["a"], pytest.approx(HOME.net_kwh))


def test_meters_under_unknown_titles_are_doubted(read):
    file = text(*block("Sähkö", HOME.used, 111), *block("Kaukolämpö", HOME.gas, 222))
    (warning,) = read(file).report.warnings
    assert "'Kaukolämpö'" in warning
    result = read(file, skip_labels=("Kaukolämpö",))
    assert (result.kwh, result.report.warnings) == (pytest.approx(HOME.kwh), [])


def test_a_page_heading_does_not_divide_a_file(read):
    rows = HOME.rows(HOME.used)
    result = read(text("Meter: 111", "time,Wh", *rows[:30], "Jatkuu", "time,Wh", *rows[30:]))
    assert (result.meters, len(result.report.files)) == (["a"], 1)
    assert result.kwh == pytest.approx(HOME.kwh)


def test_joined_exports_may_repeat_the_lines_above_their_header(read):
    rows = HOME.rows(HOME.used)
    parts = [["PLZ,10115", f"Auszug {n},4711", "time,Wh", *rows[8 * n :][:8]] for n in range(6)]
    result = read(text(*(line for part in parts for line in part)))
    assert (result.kwh, result.report.warnings) == (pytest.approx(HOME.kwh), [])


def test_sheets_in_unknown_words(read):
    def sheet(values):
        return [["time", "Wh"], *zip(HOME.times, values, strict=True)]

    file = workbook(Osto=sheet(HOME.used), Myynti=sheet(HOME.made))
    assert "--export-label TITLE" in read(file).report.warnings[0]
    result = read(file, export_labels=("Myynti",))
    assert (len(result.meters), result.report.warnings) == (1, [])
    assert result.kwh == pytest.approx(HOME.net_kwh)


def test_a_mistyped_title_is_refused(refusal):
    file = text(*block("Sähkö", HOME.used, 111), *block("Kaukolämpö", HOME.gas, 222))
    assert "in no row or title" in refusal(file, skip_labels=("Kaukolampo",))


def test_a_remark_below_the_rows_may_give_their_unit_but_a_total_does_not(read, refusal):
    table = "time,value", *HOME.rows(HOME.used)
    assert read(text(*table, "Values in Wh")).kwh == pytest.approx(HOME.kwh)
    assert "--unit" in refusal(text(*table, "Total usage (kWh),24"))


def test_a_unit_flag_is_for_the_header_that_has_none(read):
    rows = HOME.rows([wh / 1000 for wh in HOME.used])[:24], HOME.rows(HOME.used)[24:]
    file = text("time,usage (kWh)", *rows[0], "time,usage", *rows[1])
    assert read(file, unit="Wh").kwh == pytest.approx(HOME.kwh)


@pytest.mark.parametrize(
    ("above", "below", "first_clock"),
    [
        (["Time zone,America/Chicago"], [], "12:00"),
        (["Aikavyöhyke,Europe/Helsinki"], [], "04:00"),
        (["UTC offset,-05:00"], [], "11:00"),
        (["Alle Zeitangaben in MEZ"], [], "05:00"),
        (["Zona horaria: GMT-5"], [], "11:00"),
        (["Time zone: Amsterdam"], [], "05:00"),
        (["Address: 12 Sydney Road, EST"], [], "06:00"),
        ([], ["", "Times are in America/Denver"], "13:00"),
        (["Timestamps mark the end of each interval"], [], "05:00"),
    ],
)
def test_what_is_stated_about_the_times(read, above, below, first_clock):
    assert read(text(*above, "Time,Wh", *NAIVE_ROWS, *below)).clocks[0] == first_clock


@pytest.mark.parametrize(
    ("name", "flag"), [("Konec intervalu", "--stamp"), ("Aika (Suomen aika)", "--timezone")]
)
def test_times_that_say_neither_their_end_nor_their_zone_get_a_note(read, name, flag):
    assert flag in read(text(f"{name},Wh", *NAIVE_ROWS)).notes
    assert not read(text(f"{name},Wh", *NAIVE_ROWS), timezone="UTC", stamp="start").notes
