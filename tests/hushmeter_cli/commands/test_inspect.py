import json
import shlex

import pytest

from hushmeter_cli.main import main

SWISS = "--unit kWh --interval 15m --start 2018-10-29"
# Each total was computed from the file by a separate program.
REAL = [
    ("london/300_homes_2013-01.csv", "", 300, 445_150, 116_352.923),
    ("london/time_of_use_homes_2013-01.csv", "", 278, 412_752, 98_427.329),
    ("london/one_home_as_published.csv", "", 1, None, 3_645.714),
    ("swiss/*44.csv", SWISS, 537, 360_864, 161_099.542),
    ("swiss/*.csv", SWISS, 537, 2 * 360_864, 161_099.542 + 141_583.973),
    ("households/sgsc_10_homes.csv", "", 10, 73_380, 17_487.288),
    ("households/uci_2010-07.txt", "--unit kW", 1, 3_285, 40.635),
    ("households/enedis.csv", "", 1, None, 10_684.630),
    ("households/fluvius.csv", "--timezone Europe/Brussels", 1, None, 1_337.391),
    ("formats/nem12_actual_interval.csv", "", 1, 48, 53.328),
    ("formats/nem12_different_interval_length.csv", "", 1, 48, 374.0),
    ("formats/nem12_multiple_meters.csv", "", 2, 384, 19.2 - 3.84),
    ("formats/nem12_multiple_quality.csv", "", 1, 48, 896.990),
    ("formats/nem12_substituted_interval.csv", "", 1, 48, 110.976),
    ("formats/green_button_nist.xml", "", 1, 216, 199.563),
]


@pytest.mark.parametrize(("pattern", "flags", "meters", "readings", "kwh"), REAL)
def test_real_files(shared_data, capsys, pattern, flags, meters, readings, kwh):
    files = sorted(map(str, shared_data.glob(pattern)))
    assert main(["inspect", *files, "--json", *shlex.split(flags)]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert shown["meters"] == meters
    assert readings in (None, shown["readings"])
    assert shown["total_kwh"] == pytest.approx(kwh, abs=0.0006)


@pytest.fixture
def sample(tmp_path):
    path = tmp_path / "home.csv"
    path.write_text("time;kWh\n01/02/2024 00:00;0,5\n01/02/2024 00:30;?\n01/02/2024 01:00;0,25\n")
    return str(path)


def test_shows_what_it_decided_and_skipped(sample, capsys):
    assert main(["inspect", sample, "--day-first"]) == 0
    words = " ".join(capsys.readouterr().out.split())
    for expected in ("decimal comma", "interval 30m", "total 0.750 kWh", "home.csv line 3"):
        assert expected in words


def test_lists_what_became_of_each_column_label_and_line(tmp_path, capsys):
    flows = (("Import", 5), ("Export", 1), ("Gas", 9))
    rows = [
        f"2024-01-13 0{hour}:00,{flow},{wh},230,{hour}.5" for hour in (0, 1) for flow, wh in flows
    ]
    path = tmp_path / "home.csv"
    path.write_text("\n".join(["My home", "Unit: Wh", "time,flow,value,voltage,x", *rows]))
    assert main(["inspect", str(path)]) == 0
    words = " ".join(capsys.readouterr().out.split())
    assert "readings: value another quantity: voltage left out, but may be energy: x" in words
    assert "Gas: skipped Import: import Export: export" in words
    assert "line 1: a remark line 2: states the unit" in words
    assert "left out 'x'" in words.partition("WARNING, the total may be wrong")[2]


def test_the_files_zone_overrides_that_of_bills(sample, capsys):
    zones = ["--timezone", "Asia/Tokyo", "--file-timezone", "Etc/GMT-1"]
    assert main(["inspect", sample, "--month-first", "--json", *zones]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert (shown["first"], shown["last"]) == ("2024-01-01T23:00:00Z", "2024-01-02T00:00:00Z")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "--day-first or --month-first"),
        (["--day-first", "--month-first"], "contradict"),
        (["--day-first", "--value-column", "watts"], "'time', 'kWh'"),
        (["no-such-file.csv"], "No such file"),
    ],
)
def test_bad_input_is_one_line_and_status_2(sample, capsys, flags, cause):
    assert main(["inspect", sample, *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
