"""The same readings in every layout and form, and the ambiguities at which the reader stops."""

import bz2
import gzip
import io
import zipfile

import pytest

from hushmeter.errors import InputError
from producers.files import reader
from producers.files.formats import source

T0, T1 = "2024-01-13 00:00", "2024-01-13 00:30"
LONG = f"meter,time,kWh\nA,{T0},0.1\nA,{T1},0.25\nB,{T0},1.5\nB,{T1},-0.05\n"
EXPECTED = [
    ("A", "2024-01-13T00:00:00Z", 200),
    ("A", "2024-01-13T00:30:00Z", 500),
    ("B", "2024-01-13T00:00:00Z", 3000),
    ("B", "2024-01-13T00:30:00Z", -100),
]
BODY = LONG.partition("\n")[2]


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


FORMS = {
    "plain": LONG,
    "bom": LONG.encode("utf-8-sig"),
    "utf-16 with tabs": LONG.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": LONG.encode("utf-16-be"),
    "crlf": LONG.replace("\n", "\r\n"),
    "cr": LONG.replace("\n", "\r"),
    "decimal comma": LONG.replace(",", ";").replace(".", ","),
    "quoted": '"' + LONG.strip().replace(",", '", "').replace("\n", '"\n"') + '"',
    "trailing separator": LONG.replace("\n", ",\n") + ",,,\n",
    "title": f"Usage report\nExported,2024-02-01,\n\n{LONG}",
    "date above header": f"Exported,2024-02-01,3\n{LONG}",
    "unit above header": f"Unit,kWh\nmeter,time,value\n{BODY}",
    "units row": f"meter,time,value\n,,[kWh]\n{BODY}",
    "row of dashes": f"meter,time,kWh\n-,-,-\n{BODY}",
    "unit column": "meter,time,value,unit\n" + BODY.replace("\n", ",kWh\n"),
    "unit in cells": "meter,time,value\n" + BODY.replace("\n", " kWh\n"),
    "unit in labels": "meter,time,value,type\n" + BODY.replace("\n", ",Active Import (kWh)\n"),
    "stray byte": b"meter,time,kWh,note\n" + BODY.encode().replace(b"\n", b",\xe9\n"),
    "total row": LONG + "Total,,1.8\n",
    "fenced": f"```csv\n{LONG}```\n",
    "joined files": LONG.replace(f"B,{T0}", f"\ufeffmeter,time,kWh\nB,{T0}"),
    "other columns": "meter,time,kWh,cost,note\n" + BODY.replace("\n", ',0.3,"a,\nb"\n'),
    "unnamed label": LONG.replace("meter", "who"),
    "gzip": gzip.compress(LONG.encode()),
    "bzip2": bz2.compress(LONG.encode()),
    "bzip2 -1": bz2.compress(LONG.encode(), 1),
    "unit twice": f"time,A (W),B (W)\n,W,W\n{T0},200,3000\n{T1},500,-100\n",
    "zip": zipped(**{"d/a.csv": LONG, "README.txt": "hello", "__MACOSX/d/._a.csv": "\0"}),
    "column per meter": f"time,A (W),B (W)\n{T0},200,3000\n{T1},500,-100\n",
    "row per day": "id,date,00:00,00:30,total kWh\nA,2024-01-13,.1,.25,9\nB,2024-01-13,1.5,-.05,9",
    "row per day, ranges": (
        "Unit: W\nid,day,00:00-00:30,00:30 - 01:00\nA,13/1/24,200,500\nB,13/1/24,3000,-100"
    ),
    "times as names": f"Power in kW\nhome,{T0},{T1}\nA,0.2,0.5\nB,3,-0.1\n",
    "import and export columns": (
        f"meter,time,Import Wh,Export Wh\nA,{T0},150,50\nA,{T1},250,0\nB,{T0},1500,\nB,{T1},,50\n"
    ),
    "export already negative": (
        f"meter,time,importKw,exportKw\nA,{T0},.3,-.1\nA,{T1},.5,0\nB,{T0},3,0\nB,{T1},0,-.1\n"
    ),
    "one signed column": LONG.replace("kWh", "import/export kWh"),
    "import and export rows": (
        "meter,time,kWh,flow\n"
        + BODY.replace("\n", ",Import\n").replace("-0.05", "0")
        + f"B,{T1},0.05,Export\nB,{T1},7,Reactive import\n"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_readings(read, form):
    assert read(FORMS[form]).rows == EXPECTED


def test_small_blocks_and_groups_change_nothing(read, monkeypatch):
    rows = [
        f'M{m},2024-01-13 {h:02}:00,{(h * 7 + m) % 5},"x\r\ny"' for h in range(24) for m in (1, 2)
    ]
    rows += [f"M3,2024-01-13 00:{minute},1," for minute in ("00", "15")] + [f"M3,{T1},?,"]
    text = "\r\n".join(["title", "meter,time,kW,note", *rows])
    whole = read(text)
    monkeypatch.setattr(source, "BLOCK_BYTES", 97)
    monkeypatch.setattr(reader, "_GROUP_ROWS", 10)
    pieces = read(text)
    assert (pieces.rows, pieces.interval_s) == (whole.rows, 900)
    assert pieces.report.messages() == whole.report.messages()
    assert pieces.report.messages()[-1].endswith("line 101")


@pytest.mark.parametrize("interval_s", [60, 300, 900])
def test_one_long_series_is_resampled_alike_in_pieces(read, monkeypatch, interval_s):
    rows = (f"{1705104000 + 120 * n},{n * 37 % 500}" for n in range(200) if n % 31)
    text = "\n".join(["time,W", *rows])
    whole = read(text, interval_s=interval_s)
    monkeypatch.setattr(reader, "_GROUP_ROWS", 7)
    pieces = read(text, interval_s=interval_s)
    assert (pieces.rows, pieces.report.messages()) == (whole.rows, whole.report.messages())


def test_numbered_columns_follow_on_for_the_same_meters_only(read):
    week = "name,V1,V2\nA,100,200\nB,300,400\n"
    options = {"unit": "W", "start": "2024-01-13", "column_interval_s": 900}
    result = read(week, week + "Total,400,600\n", "id,V1,V2\nC,1,2\n", **options)
    assert result.clocks == ["00:00", "00:15", "00:30", "00:45"] * 2 + ["00:00", "00:15"]
    assert read(week, interval_s=1800, **options).watts == [150, 350]
    options["start"] = "2024-01-13T06:00,2024-01-13T01:00"
    assert read(week, week, **options).clocks[:4] == ["01:00", "01:15", "06:00", "06:15"]


def test_numbered_columns_of_a_day_follow_a_long_autumn_day(read):
    names = ",".join(map(str, range(1, 26)))
    text = f"meter,date,{names}\nA,2023-10-29{',5' * 25}\nA,2023-10-30{',7' * 24},\n"
    result = read(text, unit="Wh", timezone="Europe/London")
    assert (result.rows[0][1], result.watts) == ("2023-10-28T23:00:00Z", [5] * 25 + [7] * 24)


def test_a_days_columns_that_run_to_midnight_mark_ends(read):
    names = ",".join(f"{hour % 24}:00" for hour in range(1, 25))
    result = read(f"meter,date,{names}\nA,2024-01-13,0.9{',0.1' * 23}\n")
    assert (result.rows[0], len(result.rows)) == (("A", "2024-01-13T00:00:00Z", 900), 24)
    assert "read as kWh" in result.notes


def test_circuit_level_export_with_short_offsets(read):
    text = (
        "dataid,local_15min,air1,grid,solar,leg1v\n"
        "26,2018-11-04 01:45:00-05,0.1,0.75,,120\n26,2018-11-04 01:00:00-06,,-1.2,2,121\n"
    )
    result = read(text, unit="kW")
    assert result.rows == [
        ("26", "2018-11-04T06:45:00Z", 750),
        ("26", "2018-11-04T07:00:00Z", -1200),
    ]


@pytest.mark.parametrize("time", ["localminute", "local_15min"])
def test_pecan_streets_header_means_kw_unless_told_otherwise(read, time):
    text = f"dataid,{time},use\n26,{T0}:00-06,0.75\n26,{T1}:00-06,2\n"
    result = read(text)
    assert (result.watts, result.report.files[0]["unit"]) == ([750, 2000], ["kW"])
    assert "read as kW," in result.notes
    assert read(text, unit="kWh").watts == [1500, 4000]
    with pytest.raises(InputError, match="--unit"):
        read(text.replace(time, "time"))


def test_a_column_is_a_rival_only_if_it_has_a_value_somewhere(read):
    rows = "".join(f"{meter},{t}:00-06,,1\n" for meter in range(1000) for t in (T0, T1))
    text = f"dataid,localminute,use,grid\n{rows}"
    assert read(text).watts == [1000] * 2000
    with pytest.raises(InputError, match=r"'use', 'grid'.*--value-column"):
        read(f"{text}1000,{T0}:00-06,2,1\n")


def test_an_export_label_is_sought_in_the_whole_file(read):
    times = [1705104000 + 60 * n for n in range(700)]
    rows = [f"{t},{label},{watts}" for label, watts in (("E1", 9), ("B1", 2)) for t in times]
    text = "\n".join(["time,suffix,W", *rows])
    assert read(text, export_labels=("b1",)).watts == [7] * 700
    with pytest.raises(InputError, match=r"--export-label.*none"):
        read(text, export_labels=("B2",))


def test_a_guessed_meter_column_is_noted(read):
    assert read(LONG, timezone="UTC").report.notes == []
    assert "'who' tells apart" in read(FORMS["unnamed label"]).notes


def test_two_series_that_nothing_tells_apart_are_not_taken_for_a_register(read):
    rows = (f"{1705104000 + 1800 * n},{kwh}" for n in range(20) for kwh in (2 + n % 3, 1))
    with pytest.raises(InputError, match="different values"):
        read("\n".join(["time,kWh", *rows]))


@pytest.mark.parametrize("name", ["", "Unnamed: 0", "index", "#"])
def test_row_numbers_are_not_a_meter(read, name):
    rows = (f"{n},{1705104000 + 60 * n},5,6" for n in range(4))
    assert read("\n".join([f"{name},time,A1,B2", *rows]), unit="W").meters == ["A1", "B2"]


def test_ids_stay_text_and_feeders_are_kept(read):
    rows = [
        f"{meter};{feeder};{t};1"
        for meter, feeder in (('="007"', "Süd"), ("7", ""))
        for t in (T0, T1)
    ]
    result = read("\n".join(["meter;feeder;time;W", *rows]).encode("cp1252"))
    assert result.meters == ["007", "7"]
    assert result.recording.feeders.tolist() == ["Süd".encode(), b"default"]
    assert "Windows-1252" in result.notes


def test_files_without_ids_are_named_by_file_or_by_flag(read):
    first, second = f"time,W\n{T0},1\n{T1},2\n", f"time,W\n{T1},2\n2024-01-13 01:00,3\n"
    assert read(first, second).meters == ["a", "b"]
    joined = read(first, second, meter_id="home")
    assert (joined.meters, joined.watts, joined.skipped) == (["home"], [1, 2, 3], {"repeated": 1})


def test_unix_times_with_numbers_for_names(read):
    result = read("ts,1001,1007\n1705104000,1,2\n1705104060,3,4\n", unit="W")
    assert (result.meters, result.watts) == (["1001", "1007"], [1, 3, 2, 4])


STOPS = [
    (f"time,value\n{T0},731.5\n{T1},2\n", "--unit", {"unit": "W"}, [732, 2]),
    (f"{T0},731\n{T1},2\n", "--unit", {"unit": "W"}, [731, 2]),
    (
        f"time,use_W,grid_W\n{T0},731,5\n{T1},2,6\n",
        "--value-column",
        {"value_columns": ("grid",)},
        [5, 6],
    ),
    (
        f"time,L1 W,L2 W\n{T0},731,5\n{T1},2,6\n",
        "--value-column",
        {"value_columns": ("2", "3")},
        [736, 8],
    ),
    (
        f"time,Max W,Eva W\n{T0},731,5\n{T1},2,6\n",
        "--column-per-meter",
        {"column_per_meter": True},
        [5, 6, 731, 2],
    ),
    (f"time;W\n{T0};1.731\n{T1};2.850\n", "--decimal", {"decimal": "comma"}, [1731, 2850]),
    (f'time,W\n{T0},"1,731"\n{T1},"2,850"\n', "--decimal", {"decimal": "point"}, [1731, 2850]),
    (
        f"time,W\n{T0},731\n{T0},5\n{T1},2\n",
        "line 2 and .* line 3.*--keep",
        {"keep": "last"},
        [5, 2],
    ),
    (
        f"a,b,W\n{T0},{T1},731\n{T1},2024-01-13 01:00,2\n",
        "--time-column",
        {"time_column": "b"},
        [731, 2],
    ),
    (
        f"time,Forbruk W,Produksjon W\n{T0},731,5\n{T1},2,6\n",
        "--export-column",
        {"value_columns": ("Forbruk",), "export_columns": ("Produksjon",)},
        [726, -4],
    ),
    *(
        (
            f"time,{name},W\n{T0},{a},731\n{T0},{b},5\n{T1},{a},2\n{T1},{b},6\n",
            "--export-label",
            {"export_labels": (b,)},
            [726, -4],
        )
        for name, a, b in [("suffix", "E1", "B1"), ("what", "Consumption", "Generation")]
    ),
    (f"time,W\n{T0},731\n", "--interval", {"column_interval_s": 60}, [731]),
    (
        f"site,home,time,W\nx,1,{T0},731\nx,2,{T0},5\nx,2,{T1},2\n",
        "--meter-column",
        {"meter_column": "home"},
        [731, 5, 2],
    ),
]


@pytest.mark.parametrize(("text", "flag", "options", "watts"), STOPS)
def test_an_ambiguity_stops_with_the_flag_that_settles_it(read, text, flag, options, watts):
    with pytest.raises(InputError, match=flag) as stopped:
        read(text)
    assert "731" not in str(stopped.value).replace("a.csv", "").split("/")[-1]
    assert read(text, **options).watts == pytest.approx(watts, abs=1)


REFUSED = {
    "": "is empty",
    "meter,time,kWh\n": "no rows of readings",
    '[{"meter": 1}]': "JSON",
    "id,V1,V2\nA,1,2\n": "--unit",
    f"Contract power,6,kW\ntime,value\n{T0},731\n{T1},1\n": "what unit 'value'",
    "id,V1 kWh,V2 kWh\nA,1,2\n": "--start",
    f"time,kWh\n{T0},0,731\n{T1},0,5\n": "more fields than the header: 2 of 2, first at line 2",
    f"time,kWh\n{T0},1\n{T1},2\n2024-01-13 01:00,x731\n2024-01-13 01:30,x\n": "4, column 'kWh'",
    f"time,kWh\n{T0},731000\n{T1},1\n": "line 2: a reading is beyond",
    f'meter,time,W\nA,{T0},1\nA,{T1},2\n"B,{T0},731\nB,{T1},1\n': "quotation mark .* line 4",
    f"meter,time,W\nA,{T0},1\n{'x' * 65},{T1},731\n": "line 3, column 'meter'.*longer",
    f"meter,feeder,time,W\nA,n,{T0},731\nA,s,{T1},1\n": "two feeders",
    gzip.compress(LONG.encode(), mtime=0)[:-12]: "cannot be read to its end",
    zipped(**{"[Content_Types].xml": ""}): "save it as xlsx or CSV",
}


@pytest.mark.parametrize("content", REFUSED, ids=list(REFUSED.values()))
def test_a_refusal_names_its_cause_and_no_reading(read, content):
    with pytest.raises(InputError, match=REFUSED[content]) as stopped:
        read(content)
    assert "731" not in str(stopped.value).split("a.csv")[-1]


def test_one_load_in_two_forms_is_not_counted_twice(read):
    power = f"meter,time,W\nA,{T0},200\nA,{T1},500\n"
    with pytest.raises(InputError, match="different forms"):
        read(LONG, power)


def test_files_of_phases_are_added_up_when_asked(read, refusal):
    phases = [f"time,Wh\n{T0},{n}\n{T1},{2 * n}\n" for n in (10, 20, 40)]
    assert "--add-up" in refusal(*phases, meter_id="home")
    assert read(*phases, meter_id="home", add_up=True).watts == [140, 280]
