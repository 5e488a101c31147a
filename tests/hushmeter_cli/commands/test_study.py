import csv
import json

from hushmeter_cli.main import main


def test_a_study_of_a_file_writes_plots_and_numbers(tmp_path, capsys):
    rows = [f"{home},2024-05-01T{hour:02}:00:00Z,0.5" for home in "abc" for hour in range(20)]
    (tmp_path / "homes.csv").write_text("\n".join(["meter,time,kWh", *rows]))
    out = tmp_path / "new" / "study"
    assert main(["study", str(tmp_path / "homes.csv"), f"--out={out}", "--trials=3", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary == json.loads((out / "study.json").read_text())
    assert (summary["meters"], summary["readings"], summary["interval_s"]) == (3, 60, 3600)
    assert summary["worst_bill"]["lower_kwh"] is None
    plots = [(out / name).read_bytes() for name in summary["files"] if name.endswith(".png")]
    assert [plot[:4] for plot in plots] == [b"\x89PNG"] * 5
    first = next(csv.DictReader((out / "aggregate.csv").read_text().splitlines()))
    assert (first["time"], first["true_kw"]) == ("2024-05-01T00:00:00Z", "1.5000")


def test_an_out_folder_that_is_a_file_is_refused(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert main(["study", "--out", str(tmp_path / "taken")]) == 2
    assert "cannot write to the folder" in capsys.readouterr().err
