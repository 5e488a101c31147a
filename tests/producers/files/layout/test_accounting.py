"""Nothing in a table changes its total in silence, and each stop names a flag that settles it."""

import random

import pytest

from hushmeter.errors import InputError

SEEDS = 25


class Home:
    """Invented hourly Wh of one home. Rows past the 600th lie beyond the reader's first look."""

    def __init__(self, hours, seed=0):
        draw = random.Random(seed).randint
        self.times = [1705104000 + 3600 * hour for hour in range(hours)]
        self.used = [draw(110, 900) for _ in range(hours)]
        self.made = [draw(200, 1500) * (9 <= hour % 24 < 16) for hour in range(hours)]
        self.gas = [draw(1000, 4000) for _ in range(hours)]
        self.kwh, self.net_kwh = sum(self.used) / 1000, (sum(self.used) - sum(self.made)) / 1000

    def rows(self, *columns, label=None):
        before = "" if label is None else f"{label},"
        return [before + ",".join(map(str, row)) for row in zip(self.times, *columns, strict=True)]


def text(*lines):
    return "\n".join(lines)


@pytest.fixture(params=[48, 700], ids=["short", "long"])
def home(request):
    return Home(request.param)


def test_an_unknown_column_beside_export(read, refusal, home):
    file = text("time,Pobór,Export Wh", *home.rows(home.used, home.made))
    assert "'Pobór' may hold what was used" in refusal(file)
    result = read(file, value_columns=("Pobór",), export_columns=("Export",))
    assert result.kwh == pytest.approx(home.net_kwh)


@pytest.mark.parametrize("blank", ["", 0])
def test_a_column_that_fills_the_gaps_of_the_readings(read, refusal, home, blank):
    measured, guessed = home.used[:-5] + [blank] * 5, [blank] * len(home.used[5:]) + home.used[-5:]
    file = text("time,Wh,Ersatzwert", *home.rows(measured, guessed))
    assert "'Ersatzwert' has numbers just where" in refusal(file)
    assert read(file, value_columns=("Wh", "Ersatzwert")).kwh == pytest.approx(home.kwh)
    assert read(file, ignore_columns=("Ersatzwert",)).kwh == pytest.approx(
        sum(home.used[:-5]) / 1e3
    )


def test_other_numbers_are_noted_unless_they_are_harmless(read, home):
    count = len(home.used)
    columns = home.used, home.gas, home.gas, range(count), [0] * count, [60] * count
    result = read(text("time,Wh,Pumpe,Voltage,Nr,spare,Interval", *home.rows(*columns)))
    assert result.kwh == pytest.approx(home.kwh)
    (note,) = result.report.notes
    assert "left out 'Pumpe', which may be energy" in note


@pytest.mark.parametrize("name", ["Wandlerfaktor", "Kerroin"])
def test_a_multiplier_is_known_by_its_name_or_by_readings_too_small(read, refusal, home, name):
    file = text(f"time,Wh,{name}", *home.rows([wh / 40 for wh in home.used], [40] * len(home.used)))
    assert f"--multiplier '{name}'" in refusal(file)
    assert read(file, multiplier=name).kwh == pytest.approx(home.kwh)
    assert read(file, multiplier="1").kwh == pytest.approx(home.kwh / 40, rel=0.01)


def test_a_multiplier_above_the_header(read, refusal, home):
    file = text("CT ratio: 20", "time,Wh", *home.rows(home.used))
    assert "--multiplier" in refusal(file)
    assert read(file, multiplier="20").kwh == pytest.approx(20 * home.kwh)


def test_meters_whose_names_are_also_quantities(read, home):
    assert read(text("time,m1,m2,m3", *home.rows(*[home.used] * 3)), unit="Wh").meters[-1] == "m3"
    names = text("time,Lee,Price,Khan,Diaz,Roy,Ito", *home.rows(*[home.used] * 5, home.gas))
    assert "'Price', which may be energy" in read(names, unit="Wh").notes


def test_columns_of_one_home_are_not_taken_for_meters(read, refusal, home):
    file = text("time,AB,AG", *home.rows(home.used, home.made))
    assert "parts of one home's load" in refusal(file, unit="Wh")
    result = read(file, unit="Wh", value_columns=("AB",), export_columns=("AG",))
    assert result.kwh == pytest.approx(home.net_kwh)
    assert read(file, unit="Wh", column_per_meter=True).meters == ["AB", "AG"]


@pytest.mark.parametrize("names", [("H1", "K2"), ("A", "B"), ("AB", "CD")])
def test_a_meter_that_was_off_for_hours_is_still_a_meter(read, names):
    home = Home(48)
    idle = home.gas[:10] + [0] * 14 + home.gas[24:]
    wide = text(f"time,{','.join(names)}", *home.rows(home.used, idle))
    rows = home.rows(home.used, label=names[0]) + home.rows(idle, label=names[1])
    for file in (wide, text("device,time,value", *rows)):
        assert read(file, unit="Wh").meters == list(names)


def test_meters_with_ids_may_keep_daily_hours_but_not_take_turns(read, refusal, home):
    assert read(text("time,H1,K2", *home.rows(home.used, home.made)), unit="Wh").report.warnings
    night = [wh * (not made) for wh, made in zip(home.used, home.made, strict=True)]
    assert "one home" in refusal(text("time,R1,R2", *home.rows(night, home.made)), unit="Wh")


@pytest.mark.parametrize("name", ["Solgt", "Hot water"])
def test_a_column_like_another_flow(read, refusal, home, name):
    file = text(f"time,usage,{name}", *home.rows(home.used, home.made))
    assert "runs for part of each day" in refusal(file, unit="Wh")
    result = read(file, unit="Wh", value_columns=("usage",), export_columns=(name,))
    assert (result.kwh, result.report.warnings) == (pytest.approx(home.net_kwh), [])


@pytest.mark.parametrize("name", ["Sonnenminuten", "EV charge"])
def test_such_a_column_with_no_unit_beside_one_with_a_unit_is_only_doubted(read, home, name):
    file = text(f"time,Wh,{name}", *home.rows(home.used, home.made))
    result = read(file)
    assert result.kwh == pytest.approx(home.kwh)
    assert "give --value-column for it and for 'Wh'" in result.report.warnings[0]
    assert read(file, value_columns=(name, "Wh")).kwh == pytest.approx(2 * home.kwh - home.net_kwh)


@pytest.mark.parametrize(
    ("above", "name", "cell"),
    [([], "Multiplier", "x40"), ([], "CT ratio", "200/5"), (["Wandlerfaktor,40"], "remark", "")],
)
def test_a_multiplier_that_is_no_plain_column_of_numbers(read, refusal, home, above, name, cell):
    scaled = [wh / 40 for wh in home.used]
    file = text(*above, f"time,Wh,{name}", *home.rows(scaled, [cell] * len(scaled)))
    assert "--multiplier" in refusal(file)
    assert read(file, multiplier="40").kwh == pytest.approx(home.kwh)


def test_a_number_above_very_small_readings_is_only_doubted(read, home):
    file = text("Przekładnia,40", "time,Wh", *home.rows([wh / 40 for wh in home.used]))
    assert "--multiplier" in read(file).report.warnings[0]
    assert not read(file, multiplier="1").report.warnings


@pytest.mark.parametrize(
    "line", ["Einspeisung,0", "Gas,No", "Konstantinstraße 12", "Emissionsfaktor,0.38", "Tips: Gas"]
)
def test_a_line_above_that_only_mentions_something_changes_no_total(read, home, line):
    assert read(text(line, "time,Wh", *home.rows(home.used))).kwh == pytest.approx(home.kwh)


@pytest.mark.parametrize("name", ["Product", "Cost type"])
def test_gas_beside_electricity_is_left_out_whatever_the_columns_name(read, home, name):
    rows = *home.rows(home.used, label="1,Electricity"), *home.rows(home.gas, label="2,Gas")
    assert read(text(f"meter,{name},time,Wh", *rows)).kwh == pytest.approx(home.kwh)


def test_a_sensor_that_keeps_daily_hours_is_doubted_though_it_has_an_id(read, home):
    rows = *home.rows(home.used, label="obis_1_8"), *home.rows(home.made, label="obis_2_8")
    assert "--export-label" in read(text("sensor,time,Wh", *rows)).report.warnings[0]


def test_a_ratio_of_one_scales_nothing(read, home):
    file = text("time,Wh,CT ratio", *home.rows(home.used, ["1/1"] * len(home.used)))
    assert read(file).kwh == pytest.approx(home.kwh)


def test_rows_in_another_unit_are_no_second_series(read, home):
    def rows(values, *labels):
        return home.rows(values, *([cell] * len(values) for cell in labels))

    lines = *rows(home.used, "E1", "Wh"), *rows(home.gas, "Q1", "VArh")
    assert read(text("time,value,channel,uom", *lines)).kwh == pytest.approx(home.kwh)


def test_columns_that_only_resemble_a_multiplier_or_a_load(read, home):
    factors = [0.233] * len(home.used)
    result = read(text("time,Wh,Emission factor", *home.rows(home.used, factors)))
    assert result.kwh == pytest.approx(home.kwh)
    sunshine = [wh // 3 for wh in home.made]
    result = read(text("time,Solar Wh,Irradiance", *home.rows(home.made, sunshine)))
    assert result.kwh == pytest.approx(home.kwh - home.net_kwh)


def test_fuels_are_not_taken_for_meters(read, refusal, home):
    rows = home.rows(home.used, label="Elektřina") + home.rows(home.gas, label="Plyn")
    file = text("Komodita,time,Wh", *rows)
    assert "--skip-label" in refusal(file)
    assert read(file, skip_labels=("Plyn",)).kwh == pytest.approx(home.kwh)


@pytest.mark.parametrize("name", ["time_jst", "Время (МСК)"])
def test_a_zone_known_only_by_its_abbreviation(read, refusal, name):
    file = text(f"{name},Wh", "2024-01-13 09:00,5", "2024-01-13 10:00,6")
    assert "--file-timezone" in refusal(file)
    assert read(file, file_timezone="Asia/Tokyo").clocks == ["00:00", "01:00"]


def test_an_end_column_with_an_unknown_name(read):
    rows = [f"2024-01-13 0{hour}:00,2024-01-13 0{hour + 1}:00,5" for hour in range(3)]
    assert read(text("Od,Do,Wh", *rows)).clocks == ["00:00", "01:00", "02:00"]


def test_a_meter_that_is_the_sum_of_the_others_is_noted(read, home):
    both = [a + b for a, b in zip(home.used, home.gas, strict=True)]
    file = text("time,H1,H2,H9", *home.rows(home.used, home.gas, both))
    assert "'H9' is the sum" in read(file, unit="Wh").notes
    assert read(file, unit="Wh", ignore_columns=("H9",)).meters == ["H1", "H2"]


def fuels(home, electricity, gas, name="Energie"):
    rows = home.rows(home.used, label=f"E1,{electricity}") + home.rows(home.gas, label=f"G1,{gas}")
    return text(f"meter,{name},time,Wh", *rows)


def test_rows_of_gas_are_left_out(read, home):
    result = read(fuels(home, "Strom", "Erdgas"))
    assert (result.meters, result.skipped) == (["E1"], {"other_quantity": len(home.gas)})
    assert len(read(fuels(home, "Strom", "Erdgas"), ignore_columns=("Energie",)).meters) == 2
    assert len(read(fuels(home, "Electric", "Gas", name="heating")).meters) == 2


@pytest.mark.parametrize("labels", [("Elektřina", "Plyn"), ("Prąd", "Gaz ziemny")])
def test_rows_that_may_be_another_fuel(read, refusal, home, labels):
    assert "--skip-label" in refusal(fuels(home, *labels))
    assert read(fuels(home, *labels), skip_labels=labels[1:]).kwh == pytest.approx(home.kwh)
    assert "in no row" in refusal(text("time,Wh", *home.rows(home.used)), skip_labels=("x",))


@pytest.mark.parametrize(
    ("name", "labels", "export"),
    [
        ("Richting", ("Geleverd", "Opgewekt"), "Opgewekt"),
        ("entity_id", ("sensor.kopt", "sensor.sald"), "sensor.sald"),
        ("channel", ("1", "2"), "channel=2"),
    ],
)
def test_unknown_labels_of_import_and_export(read, refusal, home, name, labels, export):
    rows = home.rows(home.used, label=labels[0]) + home.rows(home.made, label=labels[1])
    file = text(f"{name},time,Wh", *rows)
    assert "--export-label" in refusal(file)
    assert read(file, export_labels=(export,)).kwh == pytest.approx(home.net_kwh)
    assert read(file, skip_labels=(export,)).kwh == pytest.approx(home.kwh)
    assert read(file, add_up=True).kwh == pytest.approx(2 * home.kwh - home.net_kwh)


def test_ids_that_pair_import_with_export_are_one_meter(read, home):
    flows = {"bezug": home.used, "einspeisung": home.made}
    rows = [row for m in "ab" for f in flows for row in home.rows(flows[f], label=f"haus_{m}_{f}")]
    result = read(text("entity_id,time,Wh", *rows))
    assert (result.meters, result.kwh) == (["haus_a", "haus_b"], pytest.approx(2 * home.net_kwh))


def test_rows_repeated_under_each_tariff_count_once(read, home):
    rows = [row for t in ("HT", "NT") for row in home.rows(home.used, label=f"Verbrauch {t}")]
    assert read(text("Art,time,Wh", *rows)).kwh == pytest.approx(home.kwh)
    assert read(text("Art,time,Wh", *rows), add_up=True).kwh == pytest.approx(2 * home.kwh)


def test_rows_that_are_the_sum_of_others(read, refusal, home):
    parts = {"A": home.used, "B": home.gas, "C": map(sum, zip(home.used, home.gas, strict=True))}
    file = text(
        "type,time,Wh", *(r for p in parts for r in home.rows(parts[p], label=f"Import {p}"))
    )
    assert "--skip-label 'Import C'" in refusal(file)
    assert read(file, skip_labels=("Import C",)).kwh == pytest.approx(
        home.kwh + sum(home.gas) / 1e3
    )


def test_each_block_is_read_by_its_own_heading(read, home):
    half = len(home.used) // 2
    rows = home.rows(home.used)
    swapped = [f"{wh / 1000},{time}" for time, wh in zip(home.times, home.used, strict=True)]
    result = read(text("time,Wh", *rows[:half], "", "kWh,time", *swapped[half:]))
    assert result.kwh == pytest.approx(home.kwh)
    in_kwh = home.rows([wh / 1000 for wh in home.used])
    result = read(text("Unit: Wh", "time,value", *rows[:half], "Unit: kWh", *in_kwh[half:]))
    assert result.kwh == pytest.approx(home.kwh)
    blocks = {"Afname": home.used, "Injectie": home.made, "Gas": home.gas}
    result = read(text(*(line for b in blocks for line in (b, "time,Wh", *home.rows(blocks[b])))))
    assert result.kwh == pytest.approx(home.net_kwh)
    result = read(text(*(line for m in (71, 72) for line in (f"Meter: {m}", "time,Wh", *rows))))
    assert result.meters == ["71", "72"]


def test_blocks_that_alternate_day_by_day_keep_their_line_numbers(read):
    home, lines = Home(72), []
    home.made[-1] = "x"
    for day in range(0, 72, 24):
        lines += ["time,Delivered Wh", *home.rows(home.used)[day : day + 24]]
        lines += ["time,Received Wh", *home.rows(home.made)[day : day + 24]]
    result = read(text(*lines))
    assert result.kwh == pytest.approx(home.net_kwh)
    assert any(line.endswith("a.csv line 150") for line in result.report.messages())


def test_blocks_with_unknown_names(read, refusal, home):
    file = text("time,Kulutus Wh", *home.rows(home.used), "time,Myynti Wh", *home.rows(home.made))
    assert "--export-column" in refusal(file)
    assert read(file, export_columns=("Myynti",)).kwh == pytest.approx(home.net_kwh)
    assert read(file, value_columns=("Kulutus",)).kwh == pytest.approx(home.kwh)


def test_no_note_quotes_a_reading(read, home):
    remarks = [f"read {wh} at night" if wh % 2 else f"{wh % 100} units" for wh in home.used]
    notes = read(text("time,Wh,Hinweis", *home.rows(home.used, remarks))).notes
    assert "'Hinweis'" in notes
    assert not any(map(str.isdigit, notes.partition("'Hinweis'")[2].partition(" and ")[0]))


def invented_word(draw):
    return "".join(draw.choice("bdfjklmprstvzžøλд") + draw.choice("aeiouäy") for _ in range(3))


def with_a_column(draw, home, meter):
    """Part of the energy moves to a column with an unknown name."""
    count = len(home.used)
    first = draw.randrange(1, count)
    shares = draw.choice(
        [
            [draw.random() for _ in range(count)],
            [hour >= first for hour in range(count)],
            [hour % 24 < 7 for hour in range(count)],
            [hour == first for hour in range(count)],
        ]
    )
    moved = [round(wh * share) for wh, share in zip(home.used, shares, strict=True)]
    blank = draw.choice(["", 0])
    left = [wh - part or blank for wh, part in zip(home.used, moved, strict=True)]
    rows = home.rows(left, [part or blank for part in moved], label=meter)
    return [f"{'meter,' * bool(meter)}time,Wh,{invented_word(draw)}", *rows]


def with_other_rows(draw, home, meter):
    """Rows of something else, at the same times or after them, in a meter of their own or not."""
    other = Home(len(home.used), draw.random())
    shift_s = draw.choice([0, 3600 * len(home.used)])
    other.times = [time + shift_s for time in other.times]
    labels = [f"{meter},", f"{draw.choice([meter, 'M2'])},"] if meter else ["", ""]
    kinds = draw.choice([(invented_word(draw), invented_word(draw)), (1, 2), ("", "X")])
    rows = home.rows(home.used, label=f"{labels[0]}{kinds[0]}")
    rows += other.rows(draw.choice([other.gas, other.made]), label=f"{labels[1]}{kinds[1]}")
    if draw.random() < 0.5:
        rows.sort(key=lambda row: row.split(",")[-2])
    return [f"{'meter,' * bool(meter)}{invented_word(draw)},time,Wh", *rows]


def with_a_new_header(draw, home, meter):
    """From some row on, the values are in another unit or of something else."""
    first, before = draw.randrange(2, len(home.used) - 2), "meter," * bool(meter)
    name = draw.choice(["kWh", "W", f"{invented_word(draw)} Wh", invented_word(draw), "Export Wh"])
    later = home.rows([wh / 1000 for wh in home.used] if name == "kWh" else home.gas, label=meter)
    header = f"{before}{draw.choice(['time', invented_word(draw)])},{name}"
    return [f"{before}time,Wh", *home.rows(home.used, label=meter)[:first], header, *later[first:]]


@pytest.mark.parametrize("change", [with_a_column, with_other_rows, with_a_new_header])
def test_no_change_to_a_clean_file_alters_its_total_in_silence(read, change):
    for seed in range(SEEDS):
        draw = random.Random(seed)
        home, meter = Home(draw.choice([24, 72, 650]), seed), draw.choice([None, "M1"])
        clean = read(text(f"{'meter,' * bool(meter)}time,Wh", *home.rows(home.used, label=meter)))
        assert (clean.kwh, clean.notes) == (pytest.approx(home.kwh), "")
        try:
            result = read(text(*change(draw, home, meter)))
        except InputError as stop:
            assert " --" in str(stop), seed
        else:
            assert result.notes or result.kwh == pytest.approx(home.kwh), seed
