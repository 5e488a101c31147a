"""`hushmeter run`, start to finish, as a user calls it."""

import csv
import json
from decimal import Decimal

import numpy as np

from hushmeter.ids import decode_ids
from hushmeter.kafka import topics
from hushmeter.kafka.clients import read_topic
from hushmeter.wire.frames import MAGIC, Frame, Readings
from tests.support.commands import hushmeter

LONDON_TARIFF = """
currency = "GBP"
schedule_file = {}
schedule_timezone = "UTC"
prices_per_kwh = {{ High = 0.6720, Normal = 0.1176, Low = 0.0399 }}
"""


def table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def sent_readings(connection):
    values = (record.value for record in read_topic(connection, topics.READINGS))
    return Readings.concatenate([Frame.decode(v).readings() for v in values if v.startswith(MAGIC)])


def test_london_comes_to_the_plain_sums_of_the_topic(connection, shared_data, tmp_path):
    hushmeter(connection, "run", shared_data / "london/300_homes_2013-01.csv", "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["meters"], summary["steps"], summary["readings"]) == (300, 1488, 445_150)
    assert round(summary["true_energy_kwh"], 3) == 116_352.923

    sent = sent_readings(connection)
    meters, meter = np.unique(sent.meters, return_inverse=True)
    bills = table(tmp_path / "bills.csv")
    assert [bill["meter"] for bill in bills] == decode_ids(meters)
    assert [int(bill["readings"]) for bill in bills] == np.bincount(meter).tolist()
    assert [Decimal(bill["energy_kwh"]) * 2000 for bill in bills] == np.bincount(
        meter, sent.watts
    ).tolist()
    assert round(float(bills[0]["true_energy_kwh"]), 3) == 359.872

    windows, step = table(tmp_path / "aggregate.csv"), sent.steps - sent.steps.min()
    assert [int(window["meters"]) for window in windows] == np.bincount(step).tolist()
    assert [Decimal(w["demand_kw"]) * 1000 for w in windows] == np.bincount(
        step, sent.watts
    ).tolist()
    peak = max(windows, key=lambda window: float(window["reference_kw"]))
    assert (peak["time"], peak["reference_kw"]) == ("2013-01-20T18:30:00Z", "293.528")
    assert summary["max_error_kw"] == max(float(window["error_kw"]) for window in windows)


def test_londons_time_of_use_homes_cost_what_they_did(connection, shared_data, tmp_path):
    schedule = json.dumps(str(shared_data / "london/tariff_bands_2013.csv"))
    (tmp_path / "tariff.toml").write_text(LONDON_TARIFF.format(schedule))
    homes = shared_data / "london/time_of_use_homes_2013-01.csv"
    flags = ("--tariff", tmp_path / "tariff.toml", "--out", tmp_path, "--seed", 1, "--json")
    assert json.loads(hushmeter(connection, "run", homes, *flags).stdout)["true_cost"] == "13035.48"
    bills = table(tmp_path / "bills.csv")
    held = sum(
        float(b["cost_low"]) <= float(b["true_cost"]) <= float(b["cost_high"]) for b in bills
    )
    # Fewer than 244 of 278 has probability below 1e-6 at 95%.
    assert held >= 244
    hushmeter(connection, "audit")


def test_one_seed_writes_the_same_files_on_either_broker(connection, tmp_path):
    flags = ("--meters", 60, "--feeders", 3, "--steps", 900, "--seed", 7)
    hushmeter(connection, "run", *flags, "--partitions", 3, "--out", tmp_path / "apache")
    lite = hushmeter(None, "run", *flags, "--broker", "lite", "--out", tmp_path / "lite")
    assert "throwaway" in lite.stderr
    for name in ("bills.csv", "aggregate.csv", "fleet.csv", "peaks.csv", "summary.json"):
        assert (tmp_path / "apache" / name).read_bytes() == (tmp_path / "lite" / name).read_bytes()
    again = hushmeter(connection, "run", *flags, status=2)
    assert "is in use" in again.stderr


def test_the_demo_ends_by_itself_and_every_fault_shows(connection, tmp_path):
    (tmp_path / "feeders.toml").write_text("[feeders.feeder-4]\nrating_kw = 250\n")
    faults = [
        "theft:start=1d,size=30kW",
        "weak-noise:start=1d,size=40%,feeder=feeder-2",
        "outage:start=1d,for=6h,feeder=feeder-3",
        "surge:start=1d,for=2h,size=400kW,feeder=feeder-4",
        "late:start=2h,for=1h,by=3d,feeder=feeder-5",
        "duplicates:start=2d,for=1h,size=10%,feeder=feeder-5",
    ]
    done = hushmeter(
        connection,
        *(
            "demo",
            "--feed",
            "tidy",
            "--meters",
            500,
            "--feeders",
            5,
            "--steps",
            864,
            "--seed",
            1,
            "--speed",
            40_000,
        ),
        *("--feeder-file", tmp_path / "feeders.toml", "--port", 0, "--out", tmp_path),
        *(f"--fault={fault}" for fault in faults),
    )
    assert "Dashboard: http://127.0.0.1" in done.stderr
    assert all(
        word in done.stdout for word in ("Protected", "maximum error", "typical bill", "worst")
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert {(alert["kind"], alert["feeder"]) for alert in summary["alerts"]} >= {
        ("error_drift", "feeder-1"),
        ("noise_mismatch", "feeder-2"),
        ("coverage_low", "feeder-3"),
        ("overload", "feeder-4"),
    }
    assert (summary["readings"], summary["duplicates"]) == (500 * 864 - 50 * 72, 10 * 12)


def test_the_readers_doubts_reach_the_summary_and_the_report(connection, tmp_path):
    watts = [*range(300, 340), 8_000_000]
    rows = (f"{1705104000 + 3600 * hour},{value}" for hour, value in enumerate(watts))
    (tmp_path / "home.csv").write_text("\n".join(["time,W", *rows]))
    done = hushmeter(connection, "run", tmp_path / "home.csv", "--out", tmp_path, "--json")
    (warning,) = json.loads(done.stdout)["input_warnings"]
    assert "line 42" in warning
    assert "These totals may be wrong" in (tmp_path / "report.html").read_text()
